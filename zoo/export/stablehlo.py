"""Exports any model as StableHLO through `jax.export`: a plain call, a live call and a JSON file.

A serialised function has one signature and no optional arguments. So the plain call, in the file
that the user names, takes only what no score can do without. The live call, in a second file, takes
all that the model can use, and carries a state from call to call.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.export import Exported

from kernels import fusing
from zoo import registry
from zoo.detector import Decision, Frames
from zoo.errors import InputError, warn
from zoo.export.graph.frames import FrameScorer
from zoo.export.graph.scorer import Arrays, Scorer
from zoo.export.graph.signals import SignalScorer
from zoo.model import Model
from zoo.utils import devices, files

PLATFORMS = ("cpu", "cuda", "tpu")
_FORMAT = "energy-anomaly-zoo stablehlo"
_MLIR_MAGIC = b"ML\xefR"

Shapes = Mapping[str, jax.ShapeDtypeStruct]

_MEANINGS = {
    "values": "Readings in the signals' own units, in the order of `signals`. NaN is missing.",
    "rest": "The float64 readings less `values`, or zeros.",
    "peers": "The median of the other assets' readings at each row's time; see `peer_values`.",
    "peers_rest": "The float64 medians less `peers`, or zeros.",
    "images": "Grey pixels in the file's own values. An image that is mostly NaN is unreadable.",
    "seconds": "Whole seconds since 1970, in time order. They may wrap around. Zeros for none.",
    "nanoseconds": "What the times have beyond `seconds`, or zeros.",
    "asset": "An index into `assets`: whose rows these are. Any other number gives review.",
    "site": "An index into `sites`, or -1 for a site that the model does not know.",
    "groups": "The same number for all views of one module.",
    "score": "Higher is more anomalous. NaN for an unreadable image.",
    "view_score": "The score of the image by itself.",
    "decision": "A key of `decisions`.",
    "root_cause": "An index into `signals`, or -1.",
    "sampling_anomaly": "The gap before the row was unusual.",
    "flags": "The reading is outside its limits.",
    "low": "Lower limits in the signals' own units. NaN where a signal was not judged.",
    "high": "Upper limits.",
    "expected": "What each signal should have read. NaN where it was not judged.",
    "expected_rest": "To be added to `expected` in float64.",
    "low_rest": "To be added to `low` in float64.",
    "high_rest": "To be added to `high` in float64.",
    "likely_class": "An index into `classes`, or -1.",
    "camera": "A key of `cameras`, or -1 for an unreadable image.",
}


def write(model: Model, out: Path) -> list[Path]:
    """Exports a model that scores without learning.

    Args:
      model: Any model, a fleet's too.
      out: The file of the plain call. The live call goes to `out`.live, and the description of
        both to `out`.json. An earlier export there is replaced.

    Returns:
      The three files, in that order.

    Raises:
      InputError: If one of the paths holds anything but an export, or the fleet has no assets.
    """
    plain_path, live_path, json_path = paths = _check_paths(out)
    with _portable_lowering():
        scorer = (FrameScorer if model.detector.batch_type is Frames else SignalScorer)(model)
        scope = jax.export.SymbolicScope()
        shapes = {
            name: jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape, scope=scope), dtype)
            for name, (shape, dtype, _) in scorer.inputs.items()
        }
        plain_shapes = {name: shape for name, shape in shapes.items() if scorer.inputs[name].plain}
        state = jax.eval_shape(lambda x: fusing.to_words(jax.tree.leaves(scorer.init(x))), shapes)
        live = jax.export.export(jax.jit(scorer.live), platforms=PLATFORMS)(shapes, state)
        plain = _export_plain(scorer, live, plain_shapes)
    contents = {plain_path: plain.serialize(), live_path: live.serialize()}
    description = _describe_model(model, scorer)
    description["plain"] = {
        "call": f"outputs = call({', '.join(plain_shapes)})",
        "inputs": _describe_arrays(plain_shapes),
        "outputs": _describe_arrays(jax.tree.unflatten(plain.out_tree, plain.out_avals)),
    }
    description["live"] = {
        "call": "outputs, state = call(inputs, state)",
        "inputs": _describe_arrays(shapes),
        "state": {"shape": state.shape, "dtype": "int32", "start": "zeros"},
        "outputs": _describe_arrays(jax.tree.unflatten(live.out_tree, live.out_avals)[0]),
    }
    for call, (path, content) in zip(("plain", "live"), contents.items(), strict=True):
        description[call] |= {"file": path.name, "sha256": hashlib.sha256(content).hexdigest()}
    contents[json_path] = bytearray(files.to_json(description).encode())
    # All files are written before any is renamed into place, so a full disk keeps the old three.
    with contextlib.ExitStack() as stack:
        for path, content in contents.items():
            file = stack.enter_context(files.open_atomically(path))
            file.write(content)
            file.flush()
    if too_fine := scorer.metadata.get("too_fine_for_float32"):
        warn(
            f"float32 cannot hold the variation of {', '.join(map(repr, too_fine[:5]))} at that "
            f"level, so {out} also takes the rest of each reading: see {json_path}"
        )
    return paths


def _check_paths(out: Path) -> list[Path]:
    """Returns the three paths, or raises InputError if they cannot or must not be written."""
    if out.is_dir():
        raise InputError(f"{out} is a folder: give a file, such as {out / 'scorer.stablehlo'}")
    existing = next(path for path in out.absolute().parents if path.exists())
    if not existing.is_dir():
        raise InputError(f"{out}: {existing} is a file, and no folder; give another path")
    paths = [out.with_name(out.name + suffix) for suffix in ("", ".live", ".json")]
    for path in paths:
        if path.exists() and not (path.is_file() and _is_export(path)):
            raise InputError(f"{path} exists, and is no export: remove it, or give another path")
    return paths


def _is_export(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(2**16)
    return not head or _MLIR_MAGIC in head or json.dumps(_FORMAT).encode() in head


@contextlib.contextmanager
def _portable_lowering() -> Iterator[None]:
    """Lowers for one device, with full float32 products, and without local paths in the code."""
    option = "jax_traceback_in_locations_limit"
    previous = getattr(jax.config, option)
    jax.config.update(option, 0)
    try:
        with devices.use_devices(jax.local_devices()[:1]), jax.default_matmul_precision("highest"):
            yield
    finally:
        jax.config.update(option, previous)


def _export_plain(scorer: Scorer, live: Exported, shapes: Shapes) -> Exported:
    """Wraps the live call, so that the model is lowered once and both files run the same code."""

    def plain(*arrays: jax.Array) -> Arrays:
        given = dict(zip(shapes, arrays, strict=True))
        given = scorer.make_defaults(given) | given
        zeros = jnp.zeros(arrays[0].shape[0], jnp.int32)
        inputs = {name: given.get(name, zeros) for name in scorer.inputs}
        outputs, _ = live.call(inputs, np.zeros(live.in_avals[-1].shape, np.int32))
        return {name: array for name, array in outputs.items() if scorer.is_plain_output(name)}

    return jax.export.export(jax.jit(plain), platforms=PLATFORMS)(*shapes.values())


def _describe_model(model: Model, scorer: Scorer) -> files.JsonDict:
    names, thresholds = ("low", "high", "promise"), scorer.thresholds
    return {
        "format": _FORMAT,
        "format_version": 1,
        "detector": registry.get_name(model.detector),
        "jax": jax.__version__,
        "platforms": PLATFORMS,
        "decisions": {decision.value: decision.name.lower() for decision in Decision},
        "thresholds": thresholds and {name: getattr(thresholds, name) for name in names},
        **scorer.metadata,
    }


def _describe_arrays(shapes: Shapes) -> files.JsonDict:
    return {
        name: {
            "shape": [size if isinstance(size, int) else str(size) for size in array.shape],
            "dtype": array.dtype.name,
            "meaning": _MEANINGS[name],
        }
        for name, array in shapes.items()
    }
