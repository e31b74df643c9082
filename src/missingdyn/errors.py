"""The one exception that users are meant to see."""


class InputError(ValueError):
    """Bad data, settings or files. The message names the cause and the remedy."""
