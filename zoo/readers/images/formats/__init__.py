"""One module a format. Each has a `decode` that yields an open file's frames one at a time."""
