"""Any model as StableHLO, through `jax.export`: a plain call, a live call, and their description.

A serialised function has one signature and no optional argument. So the file that the user names
takes what no score can do without, and a second one takes all that a model can use.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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
    """Writes the plain call to `out`, the live call to `out`.live, and `out`.json."""
    plain_path, live_path, json_path = paths = _targets(out)
    with _lowering():
        scorer = (FrameScorer if model.detector.batch_type is Frames else SignalScorer)(model)
        live = _live(scorer)
        plain = _plain(scorer, live)
    contents = {plain_path: plain.serialize(), live_path: live.serialize()}
    description = _description(model, scorer, plain, live)
    for call, (path, content) in zip(("plain", "live"), contents.items(), strict=True):
        description[call] |= {"file": path.name, "sha256": hashlib.sha256(content).hexdigest()}
    contents[json_path] = bytearray(files.to_json(description).encode())
    # All are written before any takes its place, so a full disk leaves the old three.
    with contextlib.ExitStack() as stack:
        for path, content in contents.items():
            file = stack.enter_context(files.open_atomically(path))
            file.write(content)
            file.flush()
    if coarse := scorer.facts.get("too_fine_for_float32"):
        warn(
            f"float32 cannot hold the variation of {', '.join(map(repr, coarse[:5]))} at that "
            f"level, so {out} also takes the rest of each reading: see {json_path}"
        )
    return paths


def _targets(out: Path) -> list[Path]:
    if out.is_dir():
        raise InputError(f"{out} is a folder: give a file, such as {out / 'scorer.stablehlo'}")
    existing = next(path for path in out.absolute().parents if path.exists())
    if not existing.is_dir():
        raise InputError(f"{out}: {existing} is a file, and no folder; give another path")
    paths = [out.with_name(out.name + ending) for ending in ("", ".live", ".json")]
    for path in paths:
        if path.exists() and not _is_export(path):
            raise InputError(f"{path} exists, and is no export: remove it, or give another path")
    return paths


def _is_export(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(2**16)
    return not head or _MLIR_MAGIC in head or json.dumps(_FORMAT).encode() in head


@contextlib.contextmanager
def _lowering() -> Iterator[None]:
    """For one device, in full float32 on any, and with no path of this machine in the code."""
    option = "jax_traceback_in_locations_limit"
    before = getattr(jax.config, option)
    jax.config.update(option, 0)
    try:
        with devices.use_devices(jax.local_devices()[:1]), jax.default_matmul_precision("highest"):
            yield
    finally:
        jax.config.update(option, before)


def _shapes(scorer: Scorer) -> Arrays:
    scope = jax.export.SymbolicScope()
    return {
        name: jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape, scope=scope), dtype)
        for name, (shape, dtype, _) in scorer.inputs.items()
    }


def _live(scorer: Scorer) -> jax.export.Exported:
    def live(inputs: Arrays, state: Any) -> Any:
        return scorer.live(inputs, state)

    shapes = _shapes(scorer)
    state = jax.eval_shape(lambda x: fusing.to_words(jax.tree.leaves(scorer.start(x))), shapes)
    return jax.export.export(jax.jit(live), platforms=PLATFORMS)(shapes, state)


def _plain(scorer: Scorer, live: jax.export.Exported) -> jax.export.Exported:
    """A wrapper, so that the model is lowered once and both files run the same code."""
    names = [name for name, wanted in scorer.inputs.items() if wanted.plain]

    def plain(*arrays: Any) -> Arrays:
        given = dict(zip(names, arrays, strict=True))
        given = scorer.completed(given) | given
        zeros = jnp.zeros(arrays[0].shape[0], jnp.int32)
        inputs = {name: given.get(name, zeros) for name in scorer.inputs}
        state = np.zeros(live.in_avals[-1].shape, np.int32)
        return scorer.plain_outputs(live.call(inputs, state)[0])

    shapes = _shapes(scorer)
    return jax.export.export(jax.jit(plain), platforms=PLATFORMS)(*(shapes[n] for n in names))


def _description(
    model: Model, scorer: Scorer, plain: jax.export.Exported, live: jax.export.Exported
) -> dict[str, Any]:
    def described(arrays: Arrays) -> dict[str, Any]:
        return {
            name: {
                "shape": [size if isinstance(size, int) else str(size) for size in array.shape],
                "dtype": array.dtype.name,
                "meaning": _MEANINGS[name],
            }
            for name, array in arrays.items()
        }

    shapes, cut = _shapes(scorer), scorer.thresholds
    arguments = {name: shape for name, shape in shapes.items() if scorer.inputs[name].plain}
    return {
        "format": _FORMAT,
        "format_version": 1,
        "detector": registry.get_name(model.detector),
        "jax": jax.__version__,
        "platforms": PLATFORMS,
        "decisions": {decision.value: decision.name.lower() for decision in Decision},
        "thresholds": cut and {"low": cut.low, "high": cut.high, "promise": cut.promise},
        **scorer.facts,
        "plain": {
            "call": f"outputs = call({', '.join(arguments)})",
            "inputs": described(arguments),
            "outputs": described(jax.tree.unflatten(plain.out_tree, plain.out_avals)),
        },
        "live": {
            "call": "outputs, state = call(inputs, state)",
            "inputs": described(shapes),
            "state": {"shape": live.in_avals[-1].shape, "dtype": "int32", "start": "zeros"},
            "outputs": described(jax.tree.unflatten(live.out_tree, live.out_avals)[0]),
        },
    }
