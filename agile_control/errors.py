"""The errors that users are meant to read."""


class InputError(ValueError):
    """Bad input. The message names the file or key, the place and the cause."""


class SetupError(RuntimeError):
    """This computer lacks something. The message says what to install or change."""
