"""Calls every export in a folder on the arguments beside it, with nothing but JAX to hand."""

import sys
from pathlib import Path

BARRED = ("zoo", "kernels", "experiments", "flax", "optax", "orbax", "pandas", "chex", "jaxtyping")

if __name__ == "__main__":
    assert not set(BARRED) & set(sys.modules)
    sys.modules.update(dict.fromkeys(BARRED))  # importing one now fails

    import jax
    import numpy as np

    jax.config.update("jax_disable_most_optimizations", True)
    for path in Path(sys.argv[1]).glob("*.stablehlo"):
        arguments = np.load(path.with_suffix(".in.npz")).values()
        outputs = jax.export.deserialize(bytearray(path.read_bytes())).call(*arguments)
        np.savez(path.with_suffix(".out.npz"), **outputs)
