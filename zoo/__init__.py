"""Anomaly detection for energy assets, in JAX. The names below are the whole public API."""

from zoo.api import fit, read, score, watch
from zoo.calibration.classic import classic_threshold
from zoo.calibration.thresholds import Thresholds
from zoo.calibration.xltt import calibrate
from zoo.conformance import check_detector
from zoo.data.table import SignalTable
from zoo.detector import (
    Decision,
    Detector,
    Frames,
    Fusible,
    Growing,
    Online,
    Sequential,
    Signals,
    SignalVerdict,
    Timed,
)
from zoo.detectors.aid import AID
from zoo.errors import InputError, InputWarning
from zoo.model import Model
from zoo.registry import detector_names, make_detector, register
from zoo.saving import load, save

__all__ = [
    "AID",
    "Decision",
    "Detector",
    "Frames",
    "Fusible",
    "Growing",
    "InputError",
    "InputWarning",
    "Model",
    "Online",
    "Sequential",
    "SignalTable",
    "SignalVerdict",
    "Signals",
    "Thresholds",
    "Timed",
    "calibrate",
    "check_detector",
    "classic_threshold",
    "detector_names",
    "fit",
    "load",
    "make_detector",
    "read",
    "register",
    "save",
    "score",
    "watch",
]
