"""Grey-box identification: the parameters, unknown terms and hidden states of equations."""
