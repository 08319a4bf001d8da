"""AID: adaptive, interpretable detection for SCADA signals."""

from zoo.detectors.aid.detector import AID

__all__ = ["AID"]
