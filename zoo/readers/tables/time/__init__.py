"""Finds a table's time columns, and parses them.

`timestamps` parses single columns of cells, in every date order that they allow. `time_columns`
finds the columns that make up the time, and combines them. `parser` chooses the date order over a
whole table and applies the time zone, and `date_order` gives it hints from the rest of the file.

A date order is "dmy", "mdy" or "ymd". Times are int64 nanoseconds since 1970, or `NO_TIME`.
"""
