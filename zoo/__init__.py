"""Anomaly detection for energy assets, in JAX. The names below are the whole public API."""

import importlib
from typing import TYPE_CHECKING, Any

from zoo.abilities import (
    Comparing,
    Explaining,
    Finishing,
    Fusible,
    Growing,
    Imaging,
    Intake,
    Online,
    Plan,
    Pretrained,
    Sampling,
    Sequential,
    Thresholding,
    Timed,
    Trainable,
)
from zoo.api import fit, read, score, watch
from zoo.calibration.classic import classic_threshold
from zoo.calibration.thresholds import Thresholds
from zoo.calibration.xltt import calibrate
from zoo.conformance import check_detector
from zoo.data.image_set import ImageSet
from zoo.data.table import SignalTable
from zoo.detector import (
    Camera,
    Decision,
    Detector,
    Frames,
    FrameVerdict,
    SignalKind,
    Signals,
    SignalVerdict,
)
from zoo.detectors.aid import AID
from zoo.detectors.nbm import NBM
from zoo.errors import InputError, InputWarning
from zoo.events import read_events
from zoo.findings import list_findings
from zoo.hooks import SignalIntake
from zoo.model import Model
from zoo.registry import detector_names, make_detector, register
from zoo.saving import load, save
from zoo.scanning import scan
from zoo.synthesis import synthesise

if TYPE_CHECKING:
    from zoo.detectors.convlstm import ConvLSTM
    from zoo.detectors.esn import ESN
    from zoo.detectors.glow import Glow
    from zoo.detectors.supcon import SupCon
    from zoo.estimator import Estimator

# These need flax or scikit-learn, which take a second to import.
_LAZY = {
    "ConvLSTM": "zoo.detectors.convlstm",
    "Glow": "zoo.detectors.glow",
    "SupCon": "zoo.detectors.supcon",
    "ESN": "zoo.detectors.esn",
    "Estimator": "zoo.estimator",
}

__all__ = [
    "AID",
    "ESN",
    "NBM",
    "Camera",
    "Comparing",
    "ConvLSTM",
    "Decision",
    "Detector",
    "Estimator",
    "Explaining",
    "Finishing",
    "FrameVerdict",
    "Frames",
    "Fusible",
    "Glow",
    "Growing",
    "ImageSet",
    "Imaging",
    "InputError",
    "InputWarning",
    "Intake",
    "Model",
    "Online",
    "Plan",
    "Pretrained",
    "Sampling",
    "Sequential",
    "SignalIntake",
    "SignalKind",
    "SignalTable",
    "SignalVerdict",
    "Signals",
    "SupCon",
    "Thresholding",
    "Thresholds",
    "Timed",
    "Trainable",
    "calibrate",
    "check_detector",
    "classic_threshold",
    "detector_names",
    "fit",
    "list_findings",
    "load",
    "make_detector",
    "read",
    "read_events",
    "register",
    "save",
    "scan",
    "score",
    "synthesise",
    "watch",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'zoo' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
