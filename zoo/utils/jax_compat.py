"""Every use of JAX's private modules, so that an upgrade of JAX can break only this file.

Both functions serve training in several processes. If JAX has changed what they use, they raise an
error and never fall back to anything else.
"""

import contextlib
from collections.abc import Iterator
from typing import Protocol

import jax
from jax.extend.backend import register_backend_factory

from zoo.errors import InputError


class KeyValueStore(Protocol):
    """The methods that this library uses of the client of JAX's coordination service."""

    def key_value_set(self, key: str, value: str) -> None:
        """Stores `value` where every process can read it."""

    def blocking_key_value_get(self, key: str, timeout_in_ms: int) -> str:
        """Waits until some process has set `key`, and returns its value."""

    def key_value_delete(self, key: str) -> None:
        """Removes `key`."""


def get_key_value_store() -> KeyValueStore:
    """Returns the store that the processes of `jax.distributed` share. Orbax uses it too.

    Raises:
      InputError: This version of JAX keeps its client elsewhere.
    """
    with _explain_failure("the training processes cannot exchange messages"):
        from jax._src import distributed

        if distributed.global_state.client is None:
            raise RuntimeError("jax.distributed has no client")
        return distributed.global_state.client


def start_cpu_backend_on(host: str) -> None:
    """Starts JAX's CPU backend with its collectives (Gloo) listening on `host` only.

    By default Gloo listens on the address of the machine's name, which others may be able to reach,
    and JAX has no setting for that. Call this after `jax.distributed.initialize` and before JAX
    computes anything.

    Args:
      host: An IP address of this machine, without brackets.

    Raises:
      InputError: Gloo could not be confined to `host`. It then listens on no other address.
    """
    with _explain_failure(f"training was stopped, because it cannot be confined to {host}"):
        # Should JAX ever ignore the factory below, its default one must not start Gloo.
        jax.config.update("jax_cpu_collectives_implementation", None)
        from jax._src import xla_bridge
        from jax._src.lib import _jax

        clients = []

        def make_client() -> object:
            gloo = _jax.make_gloo_tcp_collectives(get_key_value_store(), hostname=host)
            clients.append(xla_bridge.make_cpu_client(gloo))
            return clients[-1]

        register_backend_factory("cpu", make_client, priority=0, fail_quietly=False)
        if jax.default_backend() == "cpu" and not clients:
            raise RuntimeError("JAX did not use the registered CPU backend")


@contextlib.contextmanager
def _explain_failure(consequence: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, AttributeError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{consequence} with JAX {jax.__version__} ({error}): install the version of JAX in "
            "constraints.txt, or train in one process"
        ) from error
