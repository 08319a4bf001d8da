"""Finds a table's time columns, and parses them."""
