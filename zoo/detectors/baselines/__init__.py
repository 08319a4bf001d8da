"""Simple detectors that the others have to beat."""
