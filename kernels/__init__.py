"""Array in, array out: the numerical cores of the detectors. Not public."""
