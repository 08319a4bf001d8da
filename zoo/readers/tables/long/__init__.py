"""Long format, in which a table has a row for each tag and time."""
