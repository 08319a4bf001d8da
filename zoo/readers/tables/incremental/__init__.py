"""Parses text and messages as they arrive."""

from zoo.readers.tables.incremental.assembly import SETTLING_SECONDS

__all__ = ["SETTLING_SECONDS"]
