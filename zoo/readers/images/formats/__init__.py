"""One module a format. Each turns an open file into `Decoded` frames, one at a time."""
