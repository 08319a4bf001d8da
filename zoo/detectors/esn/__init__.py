"""The block-based binary echo state network, for a fixed camera."""

from zoo.detectors.esn.detector import ESN

__all__ = ["ESN"]
