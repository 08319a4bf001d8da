import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from kernels import lanes

pytestmark = pytest.mark.skipif(not lanes.can_map(), reason="it is not used with this JAX")


def small(matrix, vector, queue):
    both = jnp.stack([matrix @ vector, vector @ matrix * vector[0]])
    odd = vector.at[1].set(jnp.where(vector[0] > 0, jnp.nan, vector[2]))
    return (
        both.sum(),
        both.max(0),
        (both > 0).any(1),
        both.argmax(1),
        odd.argmax(),
        matrix.T @ matrix,
    )


def loops(matrix, vector, queue):
    def slow(total):
        return lax.fori_loop(0, 3, lambda i, total: total + jnp.abs(queue[i]), total)

    return (
        lax.while_loop(lambda v: jnp.abs(v[0]) < 4, lambda v: 2 * v, vector),
        lax.while_loop(lambda total: total < 1, slow, vector[0]),
        lax.scan(lambda c, x: (c / 2 + x, c), vector, queue, reverse=True),
    )


def others(matrix, vector, queue):
    chosen = lax.cond(vector[0] > 0, jnp.sort, jnp.cumsum, vector)
    return chosen, queue.at[vector.argmax()].set(0.0), jnp.ones(2), jnp.linalg.det(matrix)


@pytest.mark.parametrize("function", [small, loops, others])
def test_it_equals_vmap(function):
    rng = np.random.default_rng(0)
    arguments = [rng.normal(size=(5, *shape)).astype("f") for shape in ((3, 3), (3,), (20,))]
    one = [part[0] for part in arguments]

    @jax.jit
    def both(arguments):
        found = lanes.vmap(function, 5, *one)(*lanes.lay_out(arguments))
        found = lanes.lanes_first(found, jax.eval_shape(function, *one))
        return jax.tree.leaves(found), jax.tree.leaves(jax.vmap(function)(*arguments))

    for ours, theirs in zip(*both(arguments), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)
