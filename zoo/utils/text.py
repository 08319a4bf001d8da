"""Matches the names that a user types, and quotes names and cells in messages."""

import difflib
import unicodedata
from collections.abc import Sequence


def find_name(names: Sequence[str], name: str) -> int | None:
    """Returns the index of a name that a user typed.

    Args:
      names: The known names, with composed accents.
      name: The name to find. Without an exact match, case and surrounding spaces are ignored.

    Returns:
      The index, or None if no name matches or several match equally well.
    """
    if (name := compose_accents(name)) in names:
        return names.index(name)
    found = [i for i, other in enumerate(names) if other.casefold() == name.strip().casefold()]
    return found[0] if len(found) == 1 else None


def compose_accents(name: str) -> str:
    """Returns the name in Unicode form NFC, since macOS stores an accent apart from its letter."""
    return unicodedata.normalize("NFC", name)


def quote_names(names: Sequence[str], max_names: int = 8) -> str:
    """Returns the first `max_names` names quoted for a message, as in `'a', 'b', ...`."""
    return ", ".join(map(quote, names[:max_names])) + (", ..." if len(names) > max_names else "")


def quote_nearest(name: str, names: Sequence[str]) -> str:
    """Returns the names that are most like `name`, quoted for a message."""
    return quote_names(difflib.get_close_matches(name, names, n=8, cutoff=0))


def quote(cell: object) -> str:
    """Returns a cell quoted for a message: on one line, and cut to 60 characters."""
    text = "" if cell is None else str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")
