"""Saves a pytree of arrays as an Orbax checkpoint that opens on any devices.

A JSON index file holds the name and the SHA-256 digest of the current checkpoint. A new checkpoint
is written beside the old one, and then the index is replaced atomically.
"""

import errno
import hashlib
import logging
import os
import re
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from zoo.utils import files

if TYPE_CHECKING:
    import orbax.checkpoint as ocp

_CHECKPOINT_NAME = re.compile(r"state-[0-9a-f]{12}")
_ERRNO_PATTERN = re.compile(r"os_error_code='(\d+)'")  # TensorStore's messages contain this.


def save(index_path: Path, index: Mapping[str, object], tree: PyTree) -> None:
    """Writes a checkpoint and its index. The previous ones stay valid until both are complete.

    Args:
      index_path: The JSON file to write. The checkpoint goes into a new folder beside it.
      index: The content of that file, to which `checkpoint` and `sha256` are added.
      tree: The arrays.

    Raises:
      OSError: The write failed, as on a full disk. No partial files are left.
    """
    arrays, folder = _to_named_arrays(tree), index_path.parent
    checkpoint = f"state-{uuid.uuid4().hex[:12]}"
    text = files.to_json({**index, "checkpoint": checkpoint, "sha256": _hash_arrays(arrays)})
    is_new = not index_path.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _write(folder / checkpoint, arrays)
        _sync(folder)  # Otherwise a power cut could leave the index without its checkpoint.
        files.write_text(index_path, text)
    except Exception as error:  # Orbax and TensorStore raise many types.
        for partial in folder.glob(f"{checkpoint}*"):
            shutil.rmtree(partial, ignore_errors=True)
        if number := _find_errno(error):
            raise OSError(number, os.strerror(number), str(folder)) from error
        raise
    # The old checkpoint may go only once the new index is on the disk.
    for changed in (folder, folder.parent) if is_new else (folder,):
        _sync(changed)
    for old in list(folder.iterdir()):
        if old.name != checkpoint and is_leftover(old, index_path.name):
            shutil.rmtree(old) if old.is_dir() else old.unlink()


def is_leftover(path: Path, index_name: str) -> bool:
    """Returns whether `path` is a checkpoint or a partial index, which the next `save` removes."""
    return bool(_CHECKPOINT_NAME.match(path.name)) or path.name.startswith(f".{index_name}.")


def compute_digest(tree: PyTree) -> str:
    """Returns the digest that `save` would write to the index as `sha256`."""
    return _hash_arrays(_to_named_arrays(tree))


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


def _to_named_arrays(tree: PyTree) -> dict[str, np.ndarray]:
    return {name: np.asarray(leaf) for name, leaf in name_leaves(tree).items()}


def _hash_arrays(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        if array.size:
            digest.update(f"{name} {array.dtype.name} {array.shape}".encode())
            digest.update(array.tobytes())
    return digest.hexdigest()


def _write(folder: Path, arrays: dict[str, np.ndarray]) -> None:
    with _make_checkpointer("StandardCheckpointHandler") as checkpointer:
        # Orbax refuses arrays of no elements, so `restore` recreates them.
        checkpointer.save(folder.absolute(), {k: v for k, v in arrays.items() if v.size})
    for path in (*folder.rglob("*"), folder):
        _sync(path)


def _make_checkpointer(handler: str) -> "ocp.Checkpointer":
    """Returns a checkpointer that does not wait for the other processes of `jax.distributed`."""
    import orbax.checkpoint as ocp  # The import takes seconds.

    logging.getLogger("absl").addFilter(_should_log)
    process = jax.process_index()
    options = ocp.options.MultiprocessingOptions(primary_host=process, active_processes={process})
    return ocp.Checkpointer(
        getattr(ocp, handler)(multiprocessing_options=options), multiprocessing_options=options
    )


def _should_log(record: logging.LogRecord) -> bool:
    """Rejects the tracebacks that Orbax's threads log, since the caller gets the same errors."""
    return not (record.exc_info and "orbax" in Path(record.pathname).parts)


def _sync(path: Path) -> None:
    if path.is_dir():
        files.sync_folders(path)
    else:
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def _find_errno(error: BaseException | None) -> int | None:
    """Returns the errno of a failed write, from the error or from any error that caused it."""
    if error is None:
        return None
    if isinstance(error, OSError) and error.errno:
        return error.errno
    if found := _ERRNO_PATTERN.search(str(error)):
        return int(found[1])
    if os.strerror(errno.ENOSPC) in str(error):
        return errno.ENOSPC
    return _find_errno(error.__cause__ or error.__context__)


def restore(index_path: Path, index: files.JsonDict, like: PyTree) -> PyTree:
    """Reads the checkpoint that an index names.

    Args:
      index_path: The index file that `save` wrote.
      index: Its parsed content.
      like: A pytree with the structure of the saved one. Its shapes may differ.

    Returns:
      The saved arrays on the default device, in the structure of `like`.

    Raises:
      ValueError: The checkpoint is damaged, or lacks an array of `like`.
    """
    if not _CHECKPOINT_NAME.fullmatch(index["checkpoint"]):
        raise ValueError(f"{index_path.name} names no checkpoint")
    folder = index_path.parent / index["checkpoint"]
    checkpointer = _make_checkpointer("PyTreeCheckpointHandler")
    try:
        with checkpointer:
            arrays = {k: np.asarray(v) for k, v in checkpointer.restore(folder.absolute()).items()}
    except Exception as error:  # Orbax and TensorStore raise many types, even bare Exception.
        raise ValueError(f"the checkpoint {folder.name} cannot be read") from error
    if _hash_arrays(arrays) != index["sha256"]:
        raise ValueError(f"the checkpoint {folder.name} does not match its checksum")

    def restore_leaf(name: str, leaf: Array) -> Array:
        if name in arrays:
            return jnp.asarray(arrays[name])
        # A later optax may name its state differently. No score depends on it, so zeros will do.
        if leaf.size and "-optimiser-" not in name:
            raise ValueError(f"the checkpoint {folder.name} lacks {name}")
        return jnp.asarray(np.zeros(leaf.shape, leaf.dtype))

    leaves = [restore_leaf(name, leaf) for name, leaf in name_leaves(like).items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
