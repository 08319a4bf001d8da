# The whole public API. `lazy_loader` reads this list at run time, and needs relative imports.
from .abilities import (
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
from .api import fit, read, score, watch
from .calibration.classic import classic_threshold
from .calibration.thresholds import Thresholds
from .calibration.xltt import calibrate
from .conformance import check_detector
from .data.image_set import ImageSet
from .data.table import SignalTable
from .detector import (
    Camera,
    Decision,
    Detector,
    Frames,
    FrameVerdict,
    SignalKind,
    Signals,
    SignalVerdict,
)
from .detectors.aid import AID
from .detectors.convlstm import ConvLSTM
from .detectors.esn import ESN
from .detectors.glow import Glow
from .detectors.nbm import NBM
from .detectors.supcon import SupCon
from .errors import InputError, InputWarning
from .estimator import Estimator
from .findings import list_findings
from .hooks import SignalIntake
from .model import Model
from .readers.events import read_events
from .registry import detector_names, make_detector, register
from .saving import load, save
from .scanning import scan
from .simulate.synthesis import synthesise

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
