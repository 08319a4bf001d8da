import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kernels import ring, welford

update, recompute = jax.jit(welford.update), jax.jit(welford.recompute)


def make_queue(rows, oldest=0, capacity=700):
    items = np.full((capacity, rows.shape[1]), np.nan, np.float32)
    items[(oldest + np.arange(len(rows))) % capacity] = rows
    return ring.Ring(
        jnp.asarray(items), np.zeros(capacity, np.int32), np.int32(oldest), np.int32(len(rows))
    )


def make_rows(seed, rows):
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=(rows, 4)) + rng.normal(size=(rows, 1))) * 10 ** rng.uniform(-6, 6, 4)
    return (values + 30 * values.std(0)).astype(np.float32)


def assert_describes(moments, rows):
    rows = rows.astype(float)
    scale = rows.std(0)
    mean = np.float64(moments.anchor) + np.float64(moments.offset)
    np.testing.assert_allclose((mean - rows.mean(0)) / scale, 0, atol=1e-4)
    np.testing.assert_allclose(moments.squares / moments.degrees, rows.var(0, ddof=1), rtol=1e-4)
    whitener = np.float64(moments.whitener)
    scatter = np.cov(rows.T) * (len(rows) - 1)
    np.testing.assert_allclose(whitener @ scatter @ whitener.T, np.eye(4), atol=1e-3)


@given(st.integers(0, 10**6), st.integers(10, 699), st.integers(0, 699))
def test_recompute_equals_numpy_wherever_the_queue_starts(seed, count, oldest):
    rows = make_rows(seed, count)
    assert_describes(recompute(make_queue(rows, oldest)), rows)


@given(st.integers(0, 10**6))
def test_adding_and_removing_rolls_the_window(seed):
    rows = make_rows(seed, 130)
    moments = recompute(make_queue(rows[:50]))
    for new, old in zip(rows[50:], rows, strict=False):
        moments = update(update(moments, new, 1), old, -1)
    assert not moments.needs_recompute
    assert_describes(moments, rows[80:])


def test_removing_an_outlier_asks_for_a_refresh():
    rows = make_rows(0, 100)
    rows[0] *= 1e5
    moments = update(recompute(make_queue(rows)), rows[0], -1)
    assert moments.needs_recompute
    assert_describes(welford.refresh(moments, make_queue(rows[1:])), rows[1:])


def test_a_grown_queue_keeps_its_order():
    rows = make_rows(0, 9)
    grown = ring.grow(jax.tree.map(jnp.asarray, make_queue(rows, oldest=7, capacity=10)), 25)
    np.testing.assert_array_equal(ring.take(grown, jnp.arange(9)), rows)


@given(st.integers(0, 10**6))
def test_a_history_counts_as_the_rows_that_were_merged_into_it(seed):
    rows = make_rows(seed, 1500)
    history = welford.init(4, with_history=True).history._replace(merge_limit=np.int32(10**6))
    for part in (rows[:600], rows[600:1000]):
        history = recompute(make_queue(part), history).history
    moments = recompute(make_queue(rows[1000:]), history._replace(merge_limit=np.int32(0)))
    assert (moments.rows, moments.history.rows) == (1500, 1000)
    assert_describes(moments, rows)
