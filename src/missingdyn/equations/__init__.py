"""Complete a modeller's equations: their constants, their unknown terms and their hidden states."""
