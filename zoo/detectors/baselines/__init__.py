"""Simple image detectors that the others have to beat.

`statistics` scores a frame by a single number, and learns nothing. `pca` learns a linear model of
normal frames, and their usual mean at each time of day.
"""
