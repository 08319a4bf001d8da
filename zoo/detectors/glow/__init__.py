"""The density of each frame of a fixed camera, given the time and the frames before it."""

from zoo.detectors.glow.detector import Glow

__all__ = ["Glow"]
