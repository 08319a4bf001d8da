"""Long format, in which each row is one sample of one tag.

`long_format` recognises it and finds the tag and value columns. `pivoting` groups the rows by tag,
and `alignment` puts samples that were logged at slightly different times into common rows.
"""
