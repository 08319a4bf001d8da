"""A pytree of arrays in an Orbax checkpoint, tied to no device and checked against a digest."""

import hashlib
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np


def named_arrays(tree: Any) -> dict[str, np.ndarray]:
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    return {_name(path): np.asarray(leaf) for path, leaf in leaves}


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="-") or "state"


def digest(arrays: dict[str, np.ndarray]) -> str:
    summary = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        if array.size:
            summary.update(f"{name} {array.dtype.name} {array.shape}".encode())
            summary.update(array.tobytes())
    return summary.hexdigest()


def write(folder: Path, arrays: dict[str, np.ndarray]) -> None:
    import orbax.checkpoint as ocp  # takes seconds

    with ocp.Checkpointer(ocp.StandardCheckpointHandler()) as checkpointer:
        # Orbax refuses arrays of no elements; `read` makes them again.
        checkpointer.save(folder.absolute(), {k: v for k, v in arrays.items() if v.size})
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def read(folder: Path, like: Any, expected_digest: str) -> Any:
    """The tree in `folder`, with the structure of `like` and the shapes that were saved.

    Raises:
      ValueError: The checkpoint is damaged, or is of another tree.
    """
    import orbax.checkpoint as ocp

    try:
        with ocp.Checkpointer(ocp.PyTreeCheckpointHandler()) as checkpointer:
            arrays = {k: np.asarray(v) for k, v in checkpointer.restore(folder.absolute()).items()}
    except Exception as error:  # Orbax and TensorStore raise many kinds, bare Exception included
        raise ValueError(f"the checkpoint {folder.name} cannot be read") from error
    if digest(arrays) != expected_digest:
        raise ValueError(f"the checkpoint {folder.name} does not match its checksum")

    def restore(path: tuple, leaf: Any) -> Any:
        name = _name(path)
        if name not in arrays and leaf.size:
            raise ValueError(f"the checkpoint {folder.name} lacks {name}")
        return jax.numpy.asarray(
            arrays[name] if name in arrays else np.zeros(leaf.shape, leaf.dtype)
        )

    return jax.tree_util.tree_map_with_path(restore, like)
