"""Finds sampling anomalies: gaps between rows that are far from the usual gap."""

from typing import NamedTuple

import jax.numpy as jnp

from zoo.detectors.aid.row import Count, Flag, Scalar

_MIN_GAPS = 10
_MAX_GAPS = 1000  # older gaps fade exponentially
_JITTER = 0.05  # one sigma is at least this share of the mean, even after perfectly regular gaps
_NEW_RATE_GAPS = 30  # so many anomalous gaps in a row mean that the logger has a new rate


class GapStats(NamedTuple):
    """The distribution of the seconds between rows.

    Attributes:
      gaps: The number of gaps that the statistics stand for.
      mean: Their mean.
      variance: Their variance.
      anomaly_run: The number of anomalous gaps in a row, up to the latest.
    """

    gaps: Count
    mean: Scalar
    variance: Scalar
    anomaly_run: Count

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each renamed field."""
        return {"anomaly_run": "odd_run"}


def _compute_tolerance(stats: GapStats, sigmas: float) -> Scalar:
    return sigmas * jnp.maximum(jnp.sqrt(stats.variance), _JITTER * stats.mean)


def is_gap_anomaly(stats: GapStats, gap: Scalar, sigmas: float) -> Flag:
    """Returns whether `gap` is more than `sigmas` standard deviations from the mean gap."""
    is_far = jnp.abs(gap - stats.mean) > _compute_tolerance(stats, sigmas)
    return is_far & (stats.gaps >= _MIN_GAPS)


def update(stats: GapStats, gap: Scalar, sigmas: float) -> GapStats:
    """Adds a gap by Welford's update. An outage is clipped, so that it cannot hide the next one."""
    is_known, is_anomaly = ~jnp.isnan(gap), is_gap_anomaly(stats, gap, sigmas)
    max_excess = jnp.maximum(_compute_tolerance(stats, sigmas), stats.mean)
    excess = jnp.where(is_known, gap - stats.mean, 0.0)
    excess = jnp.where(is_anomaly, jnp.minimum(excess, max_excess), excess)
    gaps = jnp.minimum(stats.gaps + is_known, _MAX_GAPS)
    rate = is_known / jnp.maximum(gaps, 1).astype(jnp.float32)
    mean, variance = stats.mean + rate * excess, (1 - rate) * (stats.variance + rate * excess**2)
    run = jnp.where(is_known, (stats.anomaly_run + 1) * is_anomaly, stats.anomaly_run)
    return GapStats(jnp.where(run >= _NEW_RATE_GAPS, 0, gaps), mean, variance, run % _NEW_RATE_GAPS)
