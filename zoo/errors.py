"""What the library raises and warns of when the user, not the code, must act."""

import warnings


class InputError(ValueError):
    """A file, setting or model that cannot be used. One line names the cause and the remedy."""


class InputWarning(UserWarning):
    """The work went on, but something about the input limits what the result means."""


def warn(message: str) -> None:
    """An `InputWarning`, attributed to the caller of the function that calls this."""
    warnings.warn(message, InputWarning, stacklevel=3)
