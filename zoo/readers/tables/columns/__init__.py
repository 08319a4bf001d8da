"""Assigns each column its role, and parses the columns other than the time.

`roles` decides from a `preview` of the first rows, from the `vocabulary` of column names, and with
`adjacent_tables`, which finds a second table at the side. `numbers`, `labels`, `assets` and
`quality` each parse one kind of column. `missing` checks the parsed values.
"""
