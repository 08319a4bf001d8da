"""A pytree of arrays in an Orbax checkpoint, tied to no device and checked against a digest.

A JSON index names the checkpoint. A new checkpoint is written beside the old one, and then the
index is replaced in one step.
"""

import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from zoo import files

_CHECKPOINT = re.compile(r"state-[0-9a-f]{12}")


def publish(index_path: Path, index: Mapping[str, Any], tree: Any) -> None:
    """Writes `tree` and its index. What was there stays whole until these are."""
    arrays, folder = _named_arrays(tree), index_path.parent
    checkpoint = f"state-{uuid.uuid4().hex[:12]}"
    text = files.as_json({**index, "checkpoint": checkpoint, "sha256": _digest(arrays)})
    folder.mkdir(parents=True, exist_ok=True)
    _write(folder / checkpoint, arrays)
    files.write_text(index_path, text)
    for old in list(folder.iterdir()):
        if old.name != checkpoint and is_leftover(old, index_path.name):
            shutil.rmtree(old) if old.is_dir() else old.unlink()


def is_leftover(path: Path, index_name: str) -> bool:
    """Whether `publish` wrote it, and would remove it the next time."""
    return bool(_CHECKPOINT.match(path.name)) or path.name.startswith(f".{index_name}.")


def digest(tree: Any) -> str:
    """What `publish` would give as `sha256`."""
    return _digest(_named_arrays(tree))


def _named_arrays(tree: Any) -> dict[str, np.ndarray]:
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    return {_name(path): np.asarray(leaf) for path, leaf in leaves}


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="-") or "state"


def _digest(arrays: dict[str, np.ndarray]) -> str:
    summary = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        if array.size:
            summary.update(f"{name} {array.dtype.name} {array.shape}".encode())
            summary.update(array.tobytes())
    return summary.hexdigest()


def _write(folder: Path, arrays: dict[str, np.ndarray]) -> None:
    import orbax.checkpoint as ocp  # takes seconds

    with ocp.Checkpointer(ocp.StandardCheckpointHandler()) as checkpointer:
        # Orbax refuses arrays of no elements; `restore` makes them again.
        checkpointer.save(folder.absolute(), {k: v for k, v in arrays.items() if v.size})
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def restore(index_path: Path, index: Mapping[str, Any], like: Any) -> Any:
    """The tree that `index` names, with the structure of `like` and the shapes that were saved.

    Raises:
      ValueError: The checkpoint is damaged, or is of another tree.
    """
    import orbax.checkpoint as ocp

    if not _CHECKPOINT.fullmatch(index["checkpoint"]):
        raise ValueError(f"{index_path.name} names no checkpoint")
    folder = index_path.parent / index["checkpoint"]
    try:
        with ocp.Checkpointer(ocp.PyTreeCheckpointHandler()) as checkpointer:
            arrays = {k: np.asarray(v) for k, v in checkpointer.restore(folder.absolute()).items()}
    except Exception as error:  # Orbax and TensorStore raise many kinds, bare Exception included
        raise ValueError(f"the checkpoint {folder.name} cannot be read") from error
    if _digest(arrays) != index["sha256"]:
        raise ValueError(f"the checkpoint {folder.name} does not match its checksum")

    def saved(path: tuple, leaf: Any) -> Any:
        name = _name(path)
        # A later optax may lay its state out otherwise, and no score depends on it.
        if name not in arrays and leaf.size and "-optimiser-" not in name:
            raise ValueError(f"the checkpoint {folder.name} lacks {name}")
        return jax.numpy.asarray(
            arrays[name] if name in arrays else np.zeros(leaf.shape, leaf.dtype)
        )

    return jax.tree_util.tree_map_with_path(saved, like)
