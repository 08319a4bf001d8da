"""What the detectors of binary blocks share: the zone, the camera's health, the evaluators."""
