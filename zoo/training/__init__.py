"""One loop over `Detector.update`, with all that surrounds it: splits, pace and checkpoints."""
