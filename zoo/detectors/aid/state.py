"""AID's state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, UInt32

from zoo.detectors.aid import flatline, gating, kinds, limits, outliers, sampling, tails, window
from zoo.detectors.aid.row import Count, Flag
from zoo.detectors.aid.settings import Settings


class AIDState(NamedTuple):
    """All that AID carries from one row to the next.

    An optional field is None while its setting is off, so a checkpoint from before that setting
    lacks nothing. The field names, or their `saved_names`, are the keys of a checkpoint.

    Attributes:
      gaussian: The model of normal rows.
      smoother: The smoothed residuals of the latest rows.
      delay: The rows that wait to be learned.
      change_point: The alarms of the adaptation period.
      gap_stats: The mean and variance of the time between rows.
      clock: The time, in the window's ticks.
      grace_used: How much of the grace period has passed, in its own ticks.
      rows_seen: The number of rows so far, without padding.
      seed: Seeds the draws that are learned in place of missing values.
      fitting: Whether the rows come from `fit`, and so are known to be healthy.
      residual_tails: A high quantile of each signal's residuals.
      runs: Each signal's current run of equal readings.
      run_stats: The runs that are usual for each signal.
      kind_state: The recent changes of states, and the effect of rounding.
      outlier_state: The recent gross errors.
      episode: The alarm that is going on.
    """

    gaussian: window.GaussianWindow
    smoother: limits.SmootherState
    delay: gating.DelayBuffer
    change_point: gating.ChangePointState
    gap_stats: sampling.GapStats
    clock: Count
    grace_used: Count
    rows_seen: Count
    seed: UInt32[Array, " 2"]
    fitting: Flag | None
    residual_tails: tails.Tails | None
    runs: flatline.Runs | None
    run_stats: flatline.RunStats | None
    kind_state: kinds.KindState | None
    outlier_state: outliers.OutlierState | None
    episode: gating.Episode | None

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each renamed field."""
        return {
            "gaussian": "normal",
            "smoother": "memory",
            "delay": "guard",
            "change_point": "regime",
            "gap_stats": "sampling",
            "run_stats": "usual_runs",
            "kind_state": "kind_memory",
            "outlier_state": "wild_values",
            "episode": "lasting",
        }

    @property
    def is_fitting(self) -> Flag:
        """`fitting`, or False if the settings make no use of it."""
        return jnp.array(False) if self.fitting is None else self.fitting


def init_state(settings: Settings, signals: int, key: PRNGKeyArray) -> AIDState:
    """Returns a state that has learned nothing."""
    zero = jnp.int32(0)
    runs, run_stats = flatline.init(signals) if settings.flatline else (None, None)
    return AIDState(
        gaussian=window.init(settings, signals),
        smoother=limits.init(settings, signals),
        delay=gating.init_delay(settings, signals),
        change_point=gating.init_change_point(settings),
        gap_stats=sampling.GapStats(zero, jnp.float32(0), jnp.float32(0), zero),
        clock=zero,
        grace_used=zero,
        rows_seen=zero,
        seed=jax.random.bits(key, (2,), jnp.uint32),
        fitting=jnp.array(False) if settings.robust or settings.keeps_history else None,
        residual_tails=tails.init(signals) if settings.tail else None,
        runs=runs,
        run_stats=run_stats,
        kind_state=kinds.init(signals) if settings.kinds else None,
        outlier_state=outliers.init(signals) if settings.robust else None,
        episode=gating.init_episode() if settings.robust or settings.patience_seconds else None,
    )
