"""Kinds of signals: recognising them in a table, and transforming their readings."""
