"""Settings for a whole process, which a command may make and a library may not."""

import os
import sys
from pathlib import Path


def configure_process() -> None:
    import jax

    sys.unraisablehook = _report_unraisable
    # Handing a step to another thread takes longer than a live row does.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "energy-anomaly-zoo" / "jax"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # a read-only home costs only time
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _report_unraisable(event: "sys.UnraisableHookArgs") -> None:
    """Hides TensorStore's late callbacks after a failed save, which has its own message."""
    if not (event.exc_type is RuntimeError and str(event.exc_value) == "Event loop is closed"):
        sys.__unraisablehook__(event)


def prefer_fast_compilation() -> None:
    """For short runs, in which compiling outlasts training. Call it before JAX first computes."""
    import jax

    options = ["--xla_backend_optimization_level=1", "--xla_llvm_disable_expensive_passes=true"]
    # XLA aborts on a flag that it does not know, and this one is not meant to last.
    if jax.__version_info__[:2] == (0, 10):
        options.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join([*options, os.environ.get("XLA_FLAGS", "")]).strip()
