"""What the detectors of a fixed camera share: from earlier frames and the time to a forecast."""
