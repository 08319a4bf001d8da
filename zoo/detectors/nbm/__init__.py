"""A normal-behaviour model: each signal is predicted from the others."""

from zoo.detectors.nbm.detector import NBM

__all__ = ["NBM"]
