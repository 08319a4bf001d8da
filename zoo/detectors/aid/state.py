"""AID's state. A part is None while its setting is off, so older checkpoints lack nothing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, UInt32

from zoo.detectors.aid import (
    admission,
    flatline,
    kinds,
    limits,
    normality,
    outliers,
    sampling,
    tails,
)
from zoo.detectors.aid.settings import Settings


class AIDState(NamedTuple):
    """Field names are keys of the checkpoint."""

    gaussian: normality.GaussianWindow
    memory: limits.SmootherState
    guard: admission.DelayBuffer
    regime: admission.ChangePointState
    sampling: sampling.Sampling
    clock: Int[Array, ""]  # in the window's ticks
    grace_used: Int[Array, ""]  # in the grace period's ticks
    rows_seen: Int[Array, ""]
    seed: UInt32[Array, " 2"]
    fitting: Bool[Array, ""] | None = None  # the rows are known to be healthy
    residual_tails: tails.Tails | None = None
    runs: flatline.Runs | None = None
    usual_runs: flatline.UsualRuns | None = None
    kind_memory: kinds.KindMemory | None = None
    wild_values: outliers.Outliers | None = None
    lasting: admission.LastingAlarm | None = None

    @staticmethod
    def saved_names() -> dict[str, str]:
        return {"gaussian": "normal"}


def empty(settings: Settings, signals: int, key: PRNGKeyArray) -> AIDState:
    """Returns a state that has learned nothing."""
    zero = jnp.int32(0)
    return AIDState(
        gaussian=normality.empty(settings, signals),
        memory=limits.blank_memory(settings, signals),
        guard=admission.empty_guard(settings, signals),
        regime=admission.empty_regime(settings),
        sampling=sampling.empty(),
        clock=zero,
        grace_used=zero,
        rows_seen=zero,
        seed=jax.random.bits(key, (2,), jnp.uint32),
        fitting=jnp.array(False) if settings.robust or settings.keeps_history else None,
        residual_tails=tails.empty(signals) if settings.tail else None,
        runs=flatline.no_runs(signals) if settings.flatline else None,
        usual_runs=flatline.empty(signals) if settings.flatline else None,
        kind_memory=kinds.blank_memory(signals) if settings.kinds else None,
        wild_values=outliers.empty(signals) if settings.robust else None,
        lasting=admission.no_lasting_alarm()
        if settings.robust or settings.patience_seconds
        else None,
    )
