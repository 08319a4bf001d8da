"""Agreement among the processes of `jax.distributed`. In a lone process it all costs nothing.

Every process must call `all_gather` and `synchronise` in the same order.
"""

import collections
import contextlib
import functools
import json
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec

import jax

from zoo.errors import InputError

Arguments = ParamSpec("Arguments")

_PATIENCE_MS = 7 * 24 * 3600 * 1000  # a dead process is noticed by its heartbeat, not by this
_rounds = 0


def is_multi_process() -> bool:
    return jax.distributed.is_initialized() and jax.process_count() > 1


def is_primary() -> bool:
    """Whether this is the process that writes."""
    return not is_multi_process() or jax.process_index() == 0


def coordinator() -> Any:
    """The client of JAX's key-value store, which Orbax uses too. JAX gives it no public name."""
    from jax._src import distributed

    return distributed.global_state.client


def all_gather(value: Any) -> list[Any]:
    """Each process's `value`, through JSON. Unlike a collective, it waits for a slow one."""
    global _rounds
    if not is_multi_process():
        return [value]
    store, turn, me = coordinator(), _rounds, jax.process_index()
    _rounds += 1
    store.key_value_set(f"zoo/{turn}/{me}", json.dumps(value))
    keys = (f"zoo/{turn}/{process}" for process in range(jax.process_count()))
    values = [json.loads(store.blocking_key_value_get(key, _PATIENCE_MS)) for key in keys]
    if turn:  # All have come this far, so all have read the last round.
        store.key_value_delete(f"zoo/{turn - 1}/{me}")
    return values


@contextlib.contextmanager
def synchronise() -> Iterator[None]:
    """All leave the block at once. A mistake or a full disk in one process is raised in all."""
    try:
        yield
    except (InputError, OSError) as error:
        all_gather(_described(error))
        raise
    for process, failure in enumerate(all_gather(None)):
        _raise_any(failure, process)


def run_on_primary(write: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Only process 0 runs `write`. Others wait for it if they call too; it never waits for them."""
    # Counted anew after each `all_gather`, since process 0 may have made some calls alone.
    calls: collections.Counter[int] = collections.Counter()

    @functools.wraps(write)
    def once(*arguments: Arguments.args, **options: Arguments.kwargs) -> None:
        if not is_multi_process():
            return write(*arguments, **options)
        calls[_rounds] += 1
        store, failure = coordinator(), None
        key = f"zoo/{write.__name__}/{_rounds}/{calls[_rounds]}"
        if not is_primary():
            return _raise_any(json.loads(store.blocking_key_value_get(key, _PATIENCE_MS)), 0)
        try:
            return write(*arguments, **options)
        except BaseException as error:
            failure = _described(error)
            raise
        finally:
            store.key_value_set(key, json.dumps(failure))

    return once


def _described(error: BaseException) -> list:
    if isinstance(error, OSError) and error.errno:
        return [error.errno, error.strerror, error.filename and str(error.filename)]
    return [None, str(error), None]


def _raise_any(failure: list | None, process: int) -> None:
    if failure is None:
        return
    number, message, file = failure
    if number:
        raise OSError(number, f"{message}, in process {process}", file)
    raise InputError(f"process {process}: {message}")
