"""A pytree of arrays in an Orbax checkpoint, tied to no device and checked against a digest.

A JSON index names the checkpoint. A new checkpoint is written beside the old one, and then the
index is replaced in one step.
"""

import errno
import hashlib
import logging
import os
import re
import shutil
import uuid
from collections.abc import Mapping
from itertools import starmap
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from zoo.utils import files

_CHECKPOINT = re.compile(r"state-[0-9a-f]{12}")
_ERROR_NUMBER = re.compile(r"os_error_code='(\d+)'")  # in TensorStore's messages


def save(index_path: Path, index: Mapping[str, Any], tree: Any) -> None:
    """Writes `tree` and its index. What was there stays whole until these are.

    Raises:
      OSError: They could not be written, as on a full disk. Nothing of them is left.
    """
    arrays, folder = _named_arrays(tree), index_path.parent
    checkpoint = f"state-{uuid.uuid4().hex[:12]}"
    text = files.to_json({**index, "checkpoint": checkpoint, "sha256": _digest(arrays)})
    is_first = not index_path.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _write(folder / checkpoint, arrays)
        _sync(folder)  # or after a power cut the index might be there without its checkpoint
        files.write_text(index_path, text)
    except Exception as error:  # Orbax and TensorStore raise many kinds
        for partial in folder.glob(f"{checkpoint}*"):
            shutil.rmtree(partial, ignore_errors=True)
        if number := _error_number(error):
            raise OSError(number, os.strerror(number), str(folder)) from error
        raise
    # The old checkpoint may go only once the new index is on the disk.
    for changed in (folder, folder.parent) if is_first else (folder,):
        _sync(changed)
    for old in list(folder.iterdir()):
        if old.name != checkpoint and is_leftover(old, index_path.name):
            shutil.rmtree(old) if old.is_dir() else old.unlink()


def is_leftover(path: Path, index_name: str) -> bool:
    """Whether `save` wrote it, and would remove it the next time."""
    return bool(_CHECKPOINT.match(path.name)) or path.name.startswith(f".{index_name}.")


def compute_digest(tree: Any) -> str:
    """What `save` would give as `sha256`."""
    return _digest(_named_arrays(tree))


def name_leaves(tree: PyTree, parents: tuple[str, ...] = ()) -> dict[str, Array]:
    """Returns the leaves in their order, each under its checkpoint key.

    A key is the path of field names, such as `normal-moments-count`. A NamedTuple whose field was
    renamed has a static method `saved_names`, which maps the field to the name in saved models.
    """
    if jax.tree_util.all_leaves([tree]):
        return {"-".join(parents) or "state": tree}
    saved_names: dict[str, str] = getattr(type(tree), "saved_names", dict)()
    leaves: dict[str, Array] = {}
    for path, child in jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree):
        name = jax.tree_util.keystr(path, simple=True)
        leaves |= name_leaves(child, (*parents, saved_names.get(name, name)))
    return leaves


def _named_arrays(tree: PyTree) -> dict[str, np.ndarray]:
    return {name: np.asarray(leaf) for name, leaf in name_leaves(tree).items()}


def _digest(arrays: dict[str, np.ndarray]) -> str:
    summary = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        if array.size:
            summary.update(f"{name} {array.dtype.name} {array.shape}".encode())
            summary.update(array.tobytes())
    return summary.hexdigest()


def _write(folder: Path, arrays: dict[str, np.ndarray]) -> None:
    with _checkpointer("StandardCheckpointHandler") as checkpointer:
        # Orbax refuses arrays of no elements; `restore` makes them again.
        checkpointer.save(folder.absolute(), {k: v for k, v in arrays.items() if v.size})
    for path in (*folder.rglob("*"), folder):
        _sync(path)


def _checkpointer(handler: str) -> Any:
    """One that works alone: by default Orbax waits for all processes of `jax.distributed`."""
    import orbax.checkpoint as ocp  # takes seconds

    logging.getLogger("absl").addFilter(_is_news)
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    return ocp.Checkpointer(
        getattr(ocp, handler)(multiprocessing_options=alone), multiprocessing_options=alone
    )


def _is_news(record: logging.LogRecord) -> bool:
    """Orbax's threads log a traceback of each error that they also hand to the caller."""
    return not (record.exc_info and "orbax" in Path(record.pathname).parts)


def _sync(path: Path) -> None:
    if path.is_dir():
        files.sync_folders(path)
    else:
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def _error_number(error: BaseException | None) -> int | None:
    """The system's reason for a failed write, however it was wrapped."""
    if error is None:
        return None
    if isinstance(error, OSError) and error.errno:
        return error.errno
    if found := _ERROR_NUMBER.search(str(error)):
        return int(found[1])
    if os.strerror(errno.ENOSPC) in str(error):
        return errno.ENOSPC
    return _error_number(error.__cause__ or error.__context__)


def restore(index_path: Path, index: Mapping[str, Any], like: Any) -> Any:
    """The tree that `index` names, with the structure of `like` and the shapes that were saved.

    Raises:
      ValueError: The checkpoint is damaged, or is of another tree.
    """
    if not _CHECKPOINT.fullmatch(index["checkpoint"]):
        raise ValueError(f"{index_path.name} names no checkpoint")
    folder = index_path.parent / index["checkpoint"]
    checkpointer = _checkpointer("PyTreeCheckpointHandler")
    try:
        with checkpointer:
            arrays = {k: np.asarray(v) for k, v in checkpointer.restore(folder.absolute()).items()}
    except Exception as error:  # Orbax and TensorStore raise many kinds, bare Exception included
        raise ValueError(f"the checkpoint {folder.name} cannot be read") from error
    if _digest(arrays) != index["sha256"]:
        raise ValueError(f"the checkpoint {folder.name} does not match its checksum")

    def saved(name: str, leaf: Array) -> Array:
        # A later optax may lay its state out otherwise, and no score depends on it.
        if name not in arrays and leaf.size and "-optimiser-" not in name:
            raise ValueError(f"the checkpoint {folder.name} lacks {name}")
        return jax.numpy.asarray(
            arrays[name] if name in arrays else np.zeros(leaf.shape, leaf.dtype)
        )

    return jax.tree.unflatten(jax.tree.structure(like), starmap(saved, name_leaves(like).items()))
