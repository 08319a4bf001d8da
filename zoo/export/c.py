"""The quantised echo state network as C99."""

import re
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from kernels.reservoir import pack
from zoo.detectors.esn import ESN, binarising, camera
from zoo.detectors.esn.base import BlockState
from zoo.detectors.esn.evaluators import ONE
from zoo.errors import InputError
from zoo.model import Model
from zoo.utils import files

TEMPLATES = Path(__file__).parent / "templates"
_NAME = "zoo_esn"
_BEYOND_ANY_SCORE = 2**30


def write(model: Model, out: Path) -> list[Path]:
    """Fills the folder `out` with a source, its header and an example; or writes `out`.c and .h."""
    detector = _exportable(model)
    source = out if out.suffix == ".c" else out / f"{_NAME}.c"
    header = source.with_suffix(".h")
    if not re.fullmatch(r"[\w .+-]+", header.name, re.ASCII):
        raise InputError(f"{out}: C cannot include a file of that name; use letters and digits")
    existing = next(path for path in source.absolute().parents if path.exists())
    if not existing.is_dir():
        raise InputError(f"{out}: {existing} is a file; give a folder, or a name that ends in .c")
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    texts = {
        header: templates.get_template("esn.h").render(constants=_constants(detector, model)),
        source: templates.get_template("esn.c").render(
            _tables(detector, model), header=header.name
        ),
    }
    example = out / "example.c"
    if source != out and not example.exists():  # one that is there may have been edited
        texts[example] = (TEMPLATES / example.name).read_text()
    for path, text in texts.items():
        files.write_text(path, text)
    return list(texts)


def _exportable(model: Model) -> ESN:
    detector = model.detector
    if not isinstance(detector, ESN):
        raise InputError(
            f"only the esn detector can be written as C, and this is {type(detector).__name__}: "
            "choose another format"
        )
    if not detector.quantised or detector.evaluator != "blocks":
        raise InputError(
            "C is written for quantised=true and evaluator=blocks: fit with those, the defaults"
        )
    missing = detector.learning_frames(len(model.state.zone)) - int(model.state.pulse.frames)
    if missing > 0:
        raise InputError(f"the model is still learning: let it watch {missing} more normal frames")
    return detector


def _constants(detector: ESN, model: Model) -> dict[str, int | float]:
    preprocessing: Any = model.preprocessing
    state: BlockState = model.state
    return {
        "FRAME_HEIGHT": int(preprocessing.camera[0]),
        "FRAME_WIDTH": int(preprocessing.camera[1]),
        "LEVEL_LOW": float(preprocessing.normalisation[0]),
        "LEVEL_STEP": float(preprocessing.normalisation[1]),
        "HEIGHT": int(preprocessing.size[0]),
        "WIDTH": int(preprocessing.size[1]),
        "BLOCKS": len(state.zone),
        "ONE": ONE,
        "GAIN": int(state.light.gain),
        "DESPECKLE": int(detector.despeckle),
        "TOLERANCE_256THS": detector.tolerance_256ths,
        "RECURRENT": int(detector.recurrent),
        "VOTES": detector.votes,
        "TRANSIENT": detector.transient,
        "TRAINING": len(state.memory.sources) - detector.transient,
        "RIDGE": float(detector.ridge),
        "EVALUATOR_FRAMES": detector.evaluator_frames,
        "LEARNING_FRAMES": detector.learning_frames(len(state.zone)),
        "GAMMA_16THS": detector.gamma_16ths,
        "LEAST_WRONG": detector.least_wrong,
        "LEAST_SHADED": detector.least_shaded or 0,
        "DARKEST_LIT": binarising.DARKEST_LIT,
        "LEAST_CONTRAST": binarising.LEAST_CONTRAST,
        "LEAST_REACH": binarising.LEAST_REACH,
        "FEWEST_CHANGES": camera.FEWEST_CHANGES,
        "FOREVER": camera.FOREVER,
    }


def _tables(detector: ESN, model: Model) -> dict[str, Any]:
    state: BlockState = model.state
    network, (usual, margin) = state.memory.network, state.evaluator.limits(detector)
    low, high = ONE - 1, ONE
    if cut := model.thresholds:
        bounds = np.floor(cut.low * ONE), np.ceil(cut.high * ONE)
        low, high = np.clip(bounds, -1, _BEYOND_ANY_SCORE).astype(int)
    learned = {
        "readout": network.readout.T,
        "usual": usual,
        "margin": margin,
        "low": low,
        "high": high,
        "lit": state.light.lit,
        "dark_pixels": state.light.dark_pixels,
        "plain": int(state.light.plain),
        "patience": camera.patience(state.pulse, learned=True),
    }
    last = {
        "state": np.zeros((2, 8), np.uint32) if network.state is None else pack(network.state),
        "fingerprint": state.pulse.fingerprint,
        "run": state.pulse.run,
    }
    return {
        "weights": _initialiser(network.weights.swapaxes(1, 2)),
        "zone": _initialiser(state.zone),
        "sources": _initialiser(state.memory.sources),
        "model": {name: _initialiser(value) for name, value in learned.items()},
        "camera": {name: _initialiser(value) for name, value in last.items()},
    }


def _initialiser(values: Any) -> str:
    """Of an array of whole numbers."""
    array = np.asarray(values)
    if array.ndim > 1:
        return "{\n" + ",\n".join(map(_initialiser, array)) + "\n}"
    form = "0x{:08X}u" if array.dtype == np.uint32 else "{:d}"
    numbers = list(map(form.format, array.ravel().tolist()))
    lines = (",".join(numbers[start : start + 24]) for start in range(0, len(numbers), 24))
    return "{" + ",\n".join(lines) + "}" if array.ndim else numbers[0]
