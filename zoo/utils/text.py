"""Matches the names that a user types, and quotes names and cells in messages."""

import unicodedata
from collections.abc import Sequence


def find_name(names: Sequence[str], name: str) -> int | None:
    if (name := compose_accents(name)) in names:
        return names.index(name)
    alike = [i for i, other in enumerate(names) if other.casefold() == name.strip().casefold()]
    return alike[0] if len(alike) == 1 else None


def compose_accents(name: str) -> str:
    """macOS writes an accent apart from its letter."""
    return unicodedata.normalize("NFC", name)


def quote_names(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(map(quote, names[:most])) + (", ..." if len(names) > most else "")


def quote(cell: object) -> str:
    """A cell as it is shown in a message: short, and on one line."""
    text = "" if cell is None else str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")
