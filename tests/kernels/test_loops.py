import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kernels.loops import scan_with_repairs


def wrapped_sums(rows):
    return scan_with_repairs(
        prepare=lambda total, row: total + row,
        is_worn=lambda total: total >= 10,
        repair=lambda total: total % 10,
        step=lambda total, row: (total, total * row),
        carry=jnp.int32(0),
        rows=rows,
    )


@pytest.mark.parametrize("length", [0, 1, 40])
def test_equals_a_plain_loop_alone_and_under_vmap(length):
    rows = np.random.default_rng(0).integers(0, 15, (3, length), np.int32)
    expected = np.cumsum(rows, axis=1) % 10 * rows
    totals, outputs = jax.jit(jax.vmap(wrapped_sums))(rows)
    np.testing.assert_array_equal(outputs, expected)
    np.testing.assert_array_equal(totals, rows.sum(1) % 10)
    np.testing.assert_array_equal(jax.jit(wrapped_sums)(rows[0])[1], expected[0])
