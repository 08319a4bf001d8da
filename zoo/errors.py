"""The error and the warning for problems that the user, not the code, must mend."""

import inspect
import warnings


class InputError(ValueError):
    """A file, setting or model cannot be used. The message names the cause and the remedy.

    The command prints the message as one line, and exits with code 2.
    """


class InputWarning(UserWarning):
    """The work went on, but something about the input limits what the result means."""


def warn(message: str) -> None:
    """Issues an `InputWarning` that points to the user's line, not to one inside the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "zoo":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)
