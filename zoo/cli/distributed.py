"""The flags for training on several hosts, and the connection through `jax.distributed`."""

import contextlib
import ipaddress
import os
import re
from collections.abc import Iterator

import jax
from absl import flags

from zoo.cli.console import print_status
from zoo.errors import InputError
from zoo.utils import hosts, jax_compat

_ENV_VARIABLES = {
    "coordinator": "JAX_COORDINATOR_ADDRESS",
    "processes": "JAX_NUM_PROCESSES",
    "process_id": "JAX_PROCESS_ID",
}
_HEARTBEAT_TIMEOUT_SECONDS = 30
_LOST_PROCESS_PATTERN = re.compile(r"gloo|nccl|coordination|heartbeat", re.IGNORECASE)


def define(values: flags.FlagValues) -> None:
    """Defines --coordinator, --processes and --process_id."""
    for name, define_flag, purpose in (
        ("coordinator", flags.DEFINE_string, "the HOST:PORT of process 0"),
        ("processes", flags.DEFINE_integer, "the number of processes"),
        ("process_id", flags.DEFINE_integer, "the number of this process, counted from 0"),
    ):
        text = f"For training on several computers: {purpose}. Or set {_ENV_VARIABLES[name]}."
        define_flag(name, None, text, flag_values=values)


@contextlib.contextmanager
def join_if_requested(values: flags.FlagValues) -> Iterator[None]:
    """Joins the other training processes, if the flags or the environment name any.

    Enter the block before JAX computes anything. If another process dies within it, this one exits
    with code 1.
    """
    if not jax.distributed.is_initialized() and (cluster := _parse_cluster(values)):
        join(*cluster)
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # XLA raises both types.
        is_lost = hosts.is_multi_process() and _LOST_PROCESS_PATTERN.search(str(error))
        if isinstance(error, InputError) or not is_lost:
            raise
        print_status("zoo: another process was lost: start all of them again, with --resume")
        os._exit(1)  # At a normal exit, JAX would wait for the dead process.


def _parse_cluster(values: flags.FlagValues) -> tuple[str, int, int] | None:
    """Returns the arguments of `join`, or None if this process trains alone."""
    for name, variable in _ENV_VARIABLES.items():
        if values[name].value is None and os.environ.get(variable):
            values[name].parse(os.environ[variable])
    missing = [name for name in _ENV_VARIABLES if values[name].value is None]
    if len(missing) == len(_ENV_VARIABLES) or (values.processes == 1 and not values.process_id):
        return None
    if missing:
        needed = " and ".join(f"--{name} (or {_ENV_VARIABLES[name]})" for name in missing)
        raise flags.Error(f"training on several hosts also needs {needed}")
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
    """Connects this process to the others, and waits until all have connected.

    Args:
      address: The HOST:PORT of process 0. If the host is a loopback address, nothing listens on any
        other interface.
      processes: The number of processes.
      process_id: The number of this process, from 0.

    Raises:
      InputError: The address is on loopback, and this version of JAX cannot be confined to it.
    """
    host, _, port = address.rpartition(":")
    host = "127.0.0.1" if host == "localhost" else host
    address, is_local = f"{host}:{port}", _is_loopback(host)
    # The preemption service would catch SIGTERM, and training would go on.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        address,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address if is_local else None,
        heartbeat_timeout_seconds=_HEARTBEAT_TIMEOUT_SECONDS,
        shutdown_timeout_seconds=_HEARTBEAT_TIMEOUT_SECONDS,
    )
    if is_local:
        jax_compat.start_cpu_backend_on(host.strip("[]"))
    if jax.default_backend() == "cpu":
        # Only process 0 fills the cache, and in JAX 0.12 a step loaded from it waits for ever on
        # the collectives of a step that was just compiled.
        jax.config.update("jax_enable_compilation_cache", False)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False
