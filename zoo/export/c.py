"""Exports the quantised echo state network as C99, with no heap and no library.

The code is in `templates/`. This module fills in a model's settings and its learned arrays.
"""

import re
from pathlib import Path

import jinja2
import numpy as np
from numpy.typing import ArrayLike

from kernels.reservoir import pack_bits
from zoo.data.image_preprocessing import ImagePreprocessing
from zoo.detectors.esn import ESN, binarising, camera
from zoo.detectors.esn.base import BlockState
from zoo.detectors.esn.evaluators import SCORE_SCALE
from zoo.errors import InputError
from zoo.model import Model
from zoo.utils import files

TEMPLATES = Path(__file__).parent / "templates"
_NAME = "zoo_esn"
_MAX_THRESHOLD = 2**30  # It is above any score, and fits in an int32.


def write(model: Model, out: Path) -> list[Path]:
    """Writes a model as a C source and its header.

    Args:
      model: A trained `ESN` with `quantised=True` and `evaluator="blocks"`.
      out: A folder, which also gets an example program, or the name of a .c file.

    Returns:
      The files that were written.

    Raises:
      InputError: The model is of another kind or is still learning, or `out` cannot be used.
    """
    detector, preprocessing = _check_exportable(model)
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
    templates.filters["initialiser"] = _format_initialiser
    constants = _collect_constants(detector, preprocessing, model.state)
    arrays = _collect_arrays(detector, model)
    texts = {
        header: templates.get_template("esn.h").render(constants=constants),
        source: templates.get_template("esn.c").render(arrays, header=header.name),
    }
    example = out / "example.c"
    if source != out and not example.exists():  # The user may have edited an existing one.
        texts[example] = (TEMPLATES / example.name).read_text()
    for path, text in texts.items():
        files.write_text(path, text)
    return list(texts)


def _check_exportable(model: Model) -> tuple[ESN, ImagePreprocessing]:
    detector, preprocessing = model.detector, model.preprocessing
    if not isinstance(detector, ESN) or not isinstance(preprocessing, ImagePreprocessing):
        raise InputError(
            f"only the esn detector can be written as C, and this is {type(detector).__name__}: "
            "choose another format"
        )
    if not detector.quantised or detector.evaluator != "blocks":
        raise InputError(
            "C is written for quantised=true and evaluator=blocks: fit with those, the defaults"
        )
    missing = detector.learning_frames(len(model.state.zone)) - int(model.state.freeze.frames)
    if missing > 0:
        raise InputError(f"the model is still learning: let it watch {missing} more normal frames")
    return detector, preprocessing


def _collect_constants(
    detector: ESN, preprocessing: ImagePreprocessing, state: BlockState
) -> dict[str, int | float]:
    """Returns the header's macros, less their prefix ZOO_ESN_. Their names are public."""
    frame_height, frame_width = preprocessing.camera or preprocessing.size
    return {
        "FRAME_HEIGHT": int(frame_height),
        "FRAME_WIDTH": int(frame_width),
        "LEVEL_LOW": float(preprocessing.normalisation[0]),
        "LEVEL_STEP": float(preprocessing.normalisation[1]),
        "HEIGHT": int(preprocessing.size[0]),
        "WIDTH": int(preprocessing.size[1]),
        "BLOCKS": len(state.zone),
        "ONE": SCORE_SCALE,
        "GAIN": int(state.exposure.gain),
        "DESPECKLE": int(detector.despeckle),
        "TOLERANCE_256THS": detector.tolerance_256ths,
        "RECURRENT": int(detector.recurrent),
        "VOTES": detector.votes,
        "TRANSIENT": detector.transient,
        "TRAINING": len(state.reconstructor.sources) - detector.transient,
        "RIDGE": float(detector.ridge),
        "EVALUATOR_FRAMES": detector.evaluator_frames,
        "LEARNING_FRAMES": detector.learning_frames(len(state.zone)),
        "GAMMA_16THS": detector.gamma_16ths,
        "LEAST_WRONG": detector.least_wrong,
        "LEAST_SHADED": detector.least_shaded or 0,
        "DARKEST_LIT": binarising.MIN_LIT_LEVEL,
        "LEAST_CONTRAST": binarising.MIN_CONTRAST,
        "LEAST_REACH": binarising.MIN_DEVIATION,
        "FEWEST_CHANGES": camera.MIN_CHANGES,
        "FOREVER": camera.MAX_RUN,
    }


def _collect_arrays(detector: ESN, model: Model) -> dict[str, object]:
    """Returns the source's tables, and the fields of zoo_esn_model and zoo_esn_camera."""
    zone, _, exposure, freeze, (network, sources, _), evaluator = model.state
    usual, margin = evaluator.compute_limits(detector)
    low, high = SCORE_SCALE - 1, SCORE_SCALE
    if cut := model.thresholds:
        bounds = np.floor(cut.low * SCORE_SCALE), np.ceil(cut.high * SCORE_SCALE)
        low, high = np.clip(bounds, -1, _MAX_THRESHOLD).astype(int)
    state = np.zeros((2, 8), np.uint32) if network.state is None else pack_bits(network.state)
    return {
        "weights": network.weights.swapaxes(1, 2),
        "zone": zone,
        "sources": sources,
        "camera": {"state": state, "fingerprint": freeze.fingerprint, "run": freeze.run},
        "model": {
            "readout": network.readout.T,
            "usual": usual,
            "margin": margin,
            "low": low,
            "high": high,
            "lit": exposure.lit_level,
            "dark_pixels": exposure.dark_pixels,
            "plain": int(exposure.is_uniform),
            "patience": camera.compute_patience(freeze, is_trained=True),
        },
    }


def _format_initialiser(values: ArrayLike) -> str:
    """Returns the C initialiser of an integer, or of an array of them."""
    array = np.asarray(values)
    if array.ndim > 1:
        return "{\n" + ",\n".join(map(_format_initialiser, array)) + "\n}"
    form = "0x{:08X}u" if array.dtype == np.uint32 else "{:d}"
    numbers = list(map(form.format, array.ravel().tolist()))
    lines = (",".join(numbers[start : start + 24]) for start in range(0, len(numbers), 24))
    return "{" + ",\n".join(lines) + "}" if array.ndim else numbers[0]
