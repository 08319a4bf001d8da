"""One module or a few for each file format. Each delivers a `RawTable`."""
