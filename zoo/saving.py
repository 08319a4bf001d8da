"""Saves and loads models. A model is a folder with model.json and an Orbax checkpoint."""

import json
import os
from pathlib import Path

import jax
import numpy as np

from zoo import hooks, registry
from zoo.calibration.thresholds import Thresholds
from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.data.image_preprocessing import ImagePreprocessing
from zoo.data.signal_preprocessing import SignalPreprocessing
from zoo.detector import State
from zoo.errors import InputError
from zoo.model import FleetState, Group, Model
from zoo.settings import list_former_settings
from zoo.training import checkpointing
from zoo.utils import checkpoints, hosts, locking
from zoo.utils.files import JsonDict

FORMAT_VERSION = 1
JOURNALS = ".zoo-watch"
_INDEX = "model.json"


def holds_model(folder: Path) -> bool:
    """Returns whether `folder` holds a saved model.

    Raises:
      InputError: It holds something else, which `save` must not overwrite.
    """
    if (folder / _INDEX).exists():
        return True
    if folder.exists() and not (folder.is_dir() and all(map(_is_leftover, folder.iterdir()))):
        raise InputError(f"{folder} exists and has no {_INDEX}: give a model, or a new folder")
    return False


def check_target(folder: Path) -> None:
    """Raises an `InputError` unless `save` may write to `folder`."""
    if holds_model(folder):
        _read_index(folder)


def _is_leftover(path: Path) -> bool:
    ours = checkpointing.FOLDER, JOURNALS, locking.LOCK_FILE
    return path.name in ours or checkpoints.is_leftover(path, _INDEX)


@hosts.run_on_primary
def save(model: Model, path: str | os.PathLike) -> None:
    """Writes a model to a folder, which holds no pickle.

    The write is atomic: a model that is already there stays whole until the new one is complete.

    Args:
      model: The model to save. Its detector's class must be registered.
      path: A new or empty folder, or one that holds a model.

    Raises:
      InputError: The folder holds other files, a damaged model or one of a newer format, or
        another process is writing there.

    Example:
      >>> import tempfile, numpy as np, zoo
      >>> model = zoo.fit(zoo.AID(), np.random.default_rng(0).normal(size=(500, 3)))
      >>> with tempfile.TemporaryDirectory() as folder:
      ...     zoo.save(model, folder)
      ...     zoo.load(folder).detector == model.detector
      True
    """
    folder = Path(path)
    check_target(folder)
    with locking.lock_model_folder(folder):
        old = _read_index(folder) if holds_model(folder) else {}
        # Saving new thresholds with the same state must keep the position of a stopped watch.
        same = old.get("watch") and old.get("sha256") == checkpoints.compute_digest(model.state)
        save_with_ledger(model, folder, old["watch"] if same else None)


def read_ledger(folder: Path) -> JsonDict | None:
    """Returns the position in its source and outputs that `zoo watch` saved here, if any."""
    return _read_index(folder).get("watch") if holds_model(folder) else None


def save_with_ledger(model: Model, folder: Path, ledger: JsonDict | None) -> None:
    """Saves a model and the position of its watch in one atomic step.

    Args:
      model: The model to save.
      folder: The model's folder. The caller must hold its lock.
      ledger: The watch's position in its source and outputs, or None.
    """
    preprocessing = model.preprocessing
    index = {
        "format_version": FORMAT_VERSION,
        "detector": registry.get_name(model.detector),
        "settings": registry.get_settings(model.detector),
        "signals": None if isinstance(preprocessing, ImagePreprocessing) else preprocessing.names,
        "preprocessing": preprocessing.to_json(),
        "thresholds": model.thresholds.to_json() if model.thresholds else None,
        "watch": ledger,
    }
    if model.assets is not None:
        index["fleet_groups"] = len(model.state.groups)
    checkpoints.save(folder / _INDEX, index, model.state)


def load(path: str | os.PathLike) -> Model:
    """Opens a saved model, on any number of devices. Nothing in the folder is run as code.

    Args:
      path: A folder that `save` or the flag `--model` wrote, with this or an earlier release.

    Returns:
      The model, with its preprocessing and thresholds.

    Raises:
      InputError: There is no model at `path`, or it is damaged, or its format is newer.
    """
    folder = Path(path)
    if not (folder / _INDEX).is_file():
        raise InputError(
            f"{folder} is no saved model, as it has no {_INDEX}: make one by `zoo fit`"
        )
    while True:
        index = _read_index(folder)
        try:
            return _open(folder, index)
        except InputError:
            # A running watch may have replaced the checkpoint since the index was read.
            if _read_index(folder).get("checkpoint") == index.get("checkpoint"):
                raise


def _open(folder: Path, index: JsonDict) -> Model:
    try:
        return _restore(folder, index)
    except InputError as error:
        raise InputError(f"{folder / _INDEX}: {error}") from error
    except KeyError as error:
        raise _make_damage_error(folder, f"{_INDEX} lacks {error}") from error
    except (ValueError, TypeError, AttributeError) as error:
        raise _make_damage_error(folder, str(error).partition("\n")[0]) from error


def _read_index(folder: Path) -> JsonDict:
    try:
        index = json.loads((folder / _INDEX).read_bytes())
    except ValueError as error:
        raise _make_damage_error(folder, f"{_INDEX} is not JSON") from error
    version = index.get("format_version") if isinstance(index, dict) else None
    if not isinstance(version, int) or version < 1:
        raise _make_damage_error(folder, f"{_INDEX} has no format version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder} is of format version {version}, newer than this program's "
            f"{FORMAT_VERSION}: upgrade energy-anomaly-zoo"
        )
    return index


def _restore(folder: Path, index: JsonDict) -> Model:
    settings = list_former_settings(registry.get_class(index["detector"])) | index["settings"]
    detector = registry.make_detector(index["detector"], settings=settings)
    preprocessing: SignalPreprocessing | FleetPreprocessing | ImagePreprocessing
    if index["signals"] is None:
        preprocessing = ImagePreprocessing.from_json(index["preprocessing"])
    else:
        kind = FleetPreprocessing if "fleet_groups" in index else SignalPreprocessing
        intake = hooks.get_signal_intake(detector)
        preprocessing = kind.from_json(index["signals"], index["preprocessing"], intake)
    like = jax.eval_shape(detector.init, jax.random.key(0), preprocessing.example())
    if isinstance(preprocessing, FleetPreprocessing):
        state = _restore_fleet(folder, index, like, len(preprocessing.assets))
    else:
        state = checkpoints.restore(folder / _INDEX, index, like)
        _check_shapes(state, like)
    thresholds = Thresholds.from_json(index["thresholds"]) if index["thresholds"] else None
    return Model(detector, state, preprocessing, thresholds)


def _restore_fleet(folder: Path, index: JsonDict, like: State, assets: int) -> FleetState:
    if not 0 <= index["fleet_groups"] <= assets:
        raise ValueError(f"{_INDEX} has more groups than assets")
    groups = (Group(np.zeros(1, np.int32), like),) * index["fleet_groups"]
    state = checkpoints.restore(folder / _INDEX, index, FleetState(like, groups))
    for group in state.groups:
        _check_shapes(group.states, like, stacked=1)
    members = sorted(asset for group in state.groups for asset in group.members.tolist())
    if members != list(range(assets)):
        raise ValueError(f"the checkpoint has other assets than {_INDEX}")
    return state


def _check_shapes(state: State, like: State, stacked: int = 0) -> None:
    """Checks all but the leading axis, which differs once a queue or a neighbour bank has grown."""
    for saved, fresh in zip(jax.tree.leaves(state), jax.tree.leaves(like), strict=True):
        if saved.shape[1 + stacked :] != fresh.shape[1:]:
            raise ValueError(f"the checkpoint does not fit {_INDEX}")


def _make_damage_error(folder: Path, cause: str) -> InputError:
    return InputError(
        f"the model {folder} is damaged ({cause}): restore a copy, or fit into a new folder"
    )
