"""Sampling anomalies: gaps between rows that do not fit the usual ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_FEWEST_GAPS = 10
_MOST_GAPS = 1000  # older ones fade
_JITTER = 0.05  # of the usual gap, allowed even after a perfectly regular past
_NEW_RATE_GAPS = 30  # so many odd gaps on end mean that the logger was set to another rate


class Sampling(NamedTuple):
    gaps: Int[Array, ""]
    mean: Float[Array, ""]
    variance: Float[Array, ""]
    odd_run: Int[Array, ""]


def empty() -> Sampling:
    return Sampling(jnp.int32(0), jnp.float32(0), jnp.float32(0), jnp.int32(0))


def _tolerance(usual: Sampling, sigmas: float) -> Float[Array, ""]:
    return sigmas * jnp.maximum(jnp.sqrt(usual.variance), _JITTER * usual.mean)


def is_gap_anomaly(usual: Sampling, gap: Float[Array, ""], sigmas: float) -> Bool[Array, ""]:
    return (usual.gaps >= _FEWEST_GAPS) & (jnp.abs(gap - usual.mean) > _tolerance(usual, sigmas))


def learn(usual: Sampling, gap: Float[Array, ""], sigmas: float) -> Sampling:
    """A Welford step, in which an outage is cut short so that it cannot hide the next one."""
    known, odd = ~jnp.isnan(gap), is_gap_anomaly(usual, gap, sigmas)
    longest = jnp.maximum(_tolerance(usual, sigmas), usual.mean)
    excess = jnp.where(known, gap - usual.mean, 0.0)
    excess = jnp.where(odd, jnp.minimum(excess, longest), excess)
    gaps = jnp.minimum(usual.gaps + known, _MOST_GAPS)
    rate = known / jnp.maximum(gaps, 1).astype(jnp.float32)
    odd_run = jnp.where(known, (usual.odd_run + 1) * odd, usual.odd_run)
    return Sampling(
        jnp.where(odd_run >= _NEW_RATE_GAPS, 0, gaps),
        usual.mean + rate * excess,
        (1 - rate) * (usual.variance + rate * excess**2),
        odd_run % _NEW_RATE_GAPS,
    )
