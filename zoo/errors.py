"""What the library raises and warns of when the user, not the code, must act."""

import inspect
import warnings


class InputError(ValueError):
    """A file, setting or model that cannot be used. One line names the cause and the remedy."""


class InputWarning(UserWarning):
    """The work went on, but something about the input limits what the result means."""


def warn(message: str) -> None:
    """An `InputWarning`, attributed to the line that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "zoo":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)
