"""Flax layers, and the training steps that several detectors share."""
