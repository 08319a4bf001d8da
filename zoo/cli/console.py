"""Messages to the user, on stderr."""

import sys


def print_status(message: str) -> None:
    """Prints a line to stderr, which keeps stdout free for results."""
    print(message, file=sys.stderr)
