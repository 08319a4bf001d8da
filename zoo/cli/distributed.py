"""Joining the other processes of a training run, through `jax.distributed`."""

import contextlib
import ipaddress
import os
import re
from collections.abc import Iterator

import jax
from absl import flags

from zoo import InputError
from zoo.cli.console import print_status
from zoo.utils import hosts

_VARIABLES = {
    "coordinator": "JAX_COORDINATOR_ADDRESS",
    "processes": "JAX_NUM_PROCESSES",
    "process_id": "JAX_PROCESS_ID",
}
_SILENT_SECONDS = 30  # after so long, a process counts as dead
_LOST = re.compile(r"gloo|nccl|coordination|heartbeat", re.IGNORECASE)


def define(values: flags.FlagValues) -> None:
    def text(name: str, purpose: str) -> str:
        return f"{purpose} Or set {_VARIABLES[name]}."

    purpose = "To train on several hosts: HOST:PORT of process 0."
    flags.DEFINE_string("coordinator", None, text("coordinator", purpose), flag_values=values)
    for name, purpose in [("processes", "How many there are."), ("process_id", "From 0 up.")]:
        flags.DEFINE_integer(name, None, text(name, purpose), flag_values=values)


@contextlib.contextmanager
def joined(values: flags.FlagValues) -> Iterator[None]:
    """Enter it before JAX computes anything. If another process dies, so does this one."""
    if not jax.distributed.is_initialized() and (place := _place(values)):
        join(*place)
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # XLA raises both
        if isinstance(error, InputError) or not (
            hosts.is_multi_process() and _LOST.search(str(error))
        ):
            raise
        print_status("zoo: another process was lost: start all of them again, with --resume")
        os._exit(1)  # At a normal exit, JAX would wait for the dead one.


def _place(values: flags.FlagValues) -> tuple[str, int, int] | None:
    for name, variable in _VARIABLES.items():
        if values[name].value is None and os.environ.get(variable):
            values[name].parse(os.environ[variable])
    lacking = [name for name in _VARIABLES if values[name].value is None]
    if len(lacking) == len(_VARIABLES) or (values.processes == 1 and not values.process_id):
        return None
    if lacking:
        wanted = " and ".join(f"--{name} (or {_VARIABLES[name]})" for name in lacking)
        raise flags.Error(f"training on several hosts also needs {wanted}")
    address = re.fullmatch(r".+:([0-9]+)", values.coordinator)
    if not (address and 0 < int(address[1]) < 2**16):
        raise flags.Error(f"--coordinator={values.coordinator} is not HOST:PORT")
    if not 0 <= values.process_id < values.processes:
        raise flags.Error(
            f"--process_id={values.process_id} must be 0 or more, and less than "
            f"--processes={values.processes}"
        )
    return values.coordinator, values.processes, values.process_id


def join(address: str, processes: int, process_id: int) -> None:
    """With a coordinator on loopback, nothing listens on any other interface."""
    host, _, port = address.rpartition(":")
    host = "127.0.0.1" if host == "localhost" else host
    address, local = f"{host}:{port}", _is_loopback(host)
    # That service would catch SIGTERM, and training would go on.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        address,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address if local else None,
        heartbeat_timeout_seconds=_SILENT_SECONDS,
        shutdown_timeout_seconds=_SILENT_SECONDS,
    )
    if local:
        _bind_collectives(host.strip("[]"))
    if jax.default_backend() == "cpu":
        # Only process 0 fills the cache, and in JAX 0.12 a step loaded from it waits for ever on
        # the collectives of a step that was just compiled.
        jax.config.update("jax_enable_compilation_cache", False)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def _bind_collectives(host: str) -> None:
    """Gloo would listen where the machine's name resolves to, and JAX has no setting for it."""
    from jax._src import xla_bridge
    from jax._src.lib import _jax
    from jax.extend.backend import register_backend_factory

    def client() -> object:
        gloo = _jax.make_gloo_tcp_collectives(hosts.coordinator(), hostname=host)
        return xla_bridge.make_cpu_client(gloo)

    register_backend_factory("cpu", client, priority=0, fail_quietly=False)
