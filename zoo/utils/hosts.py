"""Coordinates the processes of `jax.distributed`. In a single process, none of this has any cost.

Every process must call `all_gather` and `synchronise` in the same order. Process 0 is the primary
process, and the only one that writes files.
"""

import collections
import contextlib
import functools
import json
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

from zoo.errors import InputError
from zoo.utils.jax_compat import get_key_value_store

Arguments = ParamSpec("Arguments")
ValueT = TypeVar("ValueT")

# An error as it is sent to other processes: its errno if it is an OSError, message and file name.
_Failure = tuple[int | None, str | None, str | None]

_TIMEOUT_MS = 7 * 24 * 3600 * 1000  # A dead process is detected by its heartbeat, not by this.
_gather_count = 0


def is_multi_process() -> bool:
    """Returns whether this process is one of several that `jax.distributed` has joined."""
    return jax.distributed.is_initialized() and jax.process_count() > 1


def is_primary() -> bool:
    """Returns whether this is process 0, or the only process."""
    return not is_multi_process() or jax.process_index() == 0


def all_gather(value: ValueT) -> list[ValueT]:
    """Returns the `value` of every process, in the order of the processes.

    Unlike a JAX collective, this waits for a slow process without timing out. The values travel as
    JSON, so a tuple arrives as a list.
    """
    global _gather_count
    if not is_multi_process():
        return [value]
    store, number, this_process = get_key_value_store(), _gather_count, jax.process_index()
    _gather_count += 1
    store.key_value_set(f"zoo/{number}/{this_process}", json.dumps(value))
    keys = (f"zoo/{number}/{process}" for process in range(jax.process_count()))
    values = [json.loads(store.blocking_key_value_get(key, _TIMEOUT_MS)) for key in keys]
    if number:  # Every process has come this far, so every process has read the previous values.
        store.key_value_delete(f"zoo/{number - 1}/{this_process}")
    return values


@contextlib.contextmanager
def synchronise() -> Iterator[None]:
    """Makes all processes leave the block together.

    An `InputError` or an `OSError` in one process is raised in all of them.
    """
    try:
        yield
    except (InputError, OSError) as error:
        all_gather(_encode_error(error))
        raise
    for process, failure in enumerate(all_gather(None)):
        _raise_if_failed(failure, process)


def run_on_primary(write: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Decorates a function so that only the primary process runs it.

    Another process that calls it waits for the primary one to finish, and raises its error if it
    failed. The primary process never waits, so it may also call the function alone.
    """
    # Calls are counted anew after each `all_gather`, since the primary may have made some alone.
    calls: collections.Counter[int] = collections.Counter()

    @functools.wraps(write)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        if not is_multi_process():
            return write(*args, **kwargs)
        calls[_gather_count] += 1
        store, failure = get_key_value_store(), None
        key = f"zoo/{write.__name__}/{_gather_count}/{calls[_gather_count]}"
        if not is_primary():
            return _raise_if_failed(json.loads(store.blocking_key_value_get(key, _TIMEOUT_MS)), 0)
        try:
            return write(*args, **kwargs)
        except BaseException as error:
            failure = _encode_error(error)
            raise
        finally:
            store.key_value_set(key, json.dumps(failure))

    return wrapper


def _encode_error(error: BaseException) -> _Failure:
    if isinstance(error, OSError) and error.errno:
        return error.errno, error.strerror, error.filename and str(error.filename)
    return None, str(error), None


def _raise_if_failed(failure: _Failure | None, process: int) -> None:
    if failure is None:
        return
    number, message, filename = failure
    if number:
        raise OSError(number, f"{message}, in process {process}", filename)
    raise InputError(f"process {process}: {message}")
