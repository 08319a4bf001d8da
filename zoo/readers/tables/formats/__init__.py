"""The file formats, each of which opens its input as a `RawTable`.

`delimited` reads CSV and the like. It detects the text's `encoding`, has `normalising` rewrite
lines that are not plain CSV, finds the `layout` in the first lines, and has `splitting` cut the
rest into cells. `workbooks` converts a sheet to such text in a subprocess, `workbook_worker`.
`parquet`, `json_lines` and `dataframes` have their columns named already.
"""
