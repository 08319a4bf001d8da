"""Process-wide settings and signal handlers, which a command may change and a library may not.

JAX is imported inside the functions, because `zoo --help` imports this module.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path


def configure_process() -> None:
    """Makes JAX run steps synchronously, and cache compiled code in the user's cache folder."""
    import jax

    sys.unraisablehook = _report_unraisable
    # Handing a step to another thread takes longer than scoring a live row does.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        cache_home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = cache_home / "energy-anomaly-zoo" / "jax"
        with contextlib.suppress(OSError):  # Without a cache, a run only starts more slowly.
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _report_unraisable(event: "sys.UnraisableHookArgs") -> None:
    """Hides the errors of TensorStore's callbacks after a failed save, which is reported anyway."""
    if not (event.exc_type is RuntimeError and str(event.exc_value) == "Event loop is closed"):
        sys.__unraisablehook__(event)


def prefer_fast_compilation() -> None:
    """Makes XLA optimise less, for short runs in which compiling takes longer than training.

    Call it before JAX computes anything.
    """
    import jax

    options = ["--xla_backend_optimization_level=1", "--xla_llvm_disable_expensive_passes=true"]
    # XLA aborts on a flag that it does not know, and this one is temporary.
    if jax.__version_info__[:2] == (0, 10):
        options.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join([*options, os.environ.get("XLA_FLAGS", "")]).strip()


@contextlib.contextmanager
def catch_stop_signals() -> Iterator[threading.Event]:
    """Yields an event that SIGTERM or Ctrl-C sets, so that a command can stop cleanly.

    A second Ctrl-C interrupts at once. Only the main thread can catch signals, so in any other the
    event is never set.
    """
    stop = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return

    def request_stop(number: int, _frame: object) -> None:
        if stop.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.set()

    previous = {n: signal.signal(n, request_stop) for n in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
