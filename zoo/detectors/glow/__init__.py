"""Scores each frame of a fixed camera by its density, given the time and earlier frames.

`flow` is the invertible network. `detector` conditions it on the forecaster of
`zoo.nets.forecasting`, and has the loss, the scores and the sampling.
"""

from zoo.detectors.glow.detector import Glow

__all__ = ["Glow"]
