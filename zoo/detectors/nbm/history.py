"""Learning a whole history, with limits and a threshold from the stretches held out."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from zoo.detector import SignalKind, SignalVerdict
from zoo.detectors.nbm import conditions, features, learning, limits, threshold
from zoo.detectors.nbm.learning import Learned
from zoo.detectors.nbm.rows import BLOCK, Rows
from zoo.detectors.nbm.settings import Settings
from zoo.detectors.nbm.stretches import Pass, Stretches, Totals

FEWEST_ROWS = 2 * BLOCK
_ROBUST_ROUNDS = 3
_MOST_TRIMMED = 3 / 8  # of the stretches
_TRIMMED_VARIANCE = 0.5  # trimming must cut some residual's variance to this share
_NEGLIGIBLE_VARIANCE = 1e-3
_ALARM_COUNT = 0.05  # of a row in alarm, in the last histograms of a round
_SCALING_ROWS = 4096

_derive_limits = jax.jit(limits.derive_limits)
_estimate_threshold = jax.jit(threshold.estimate_threshold)
_certify_threshold = jax.jit(threshold.certify_threshold)
_restrain = jax.jit(limits.restrain)
_fit_scaling = jax.jit(features.fit_scaling)


def learn_history(
    settings: Settings, start: Learned, rows: Rows, healthy: bool
) -> tuple[Learned, SignalVerdict]:
    """Learns a history, and judges each row by the stretches that it is not in.

    Args:
      settings: The detector's.
      start: The model of no rows.
      rows: NumPy arrays, without padding.
      healthy: Whether the user vouches for the rows. If not, those in alarm are weighted down and
        all is learned again, so that faults neither bend the fit nor widen the limits.

    Returns:
      The model of all stretches, and the verdict on each row.
    """
    history, gaps = Stretches(start, rows), rows.gaps[rows.gaps > 0]
    gap, monthly = jnp.float32(np.median(gaps) if len(gaps) else 0), settings.false_alarms_a_month
    parameters = start.parameters._replace(
        scaling=_scale_by_sample(rows.values[rows.learnable]),
        usual_gap=gap,
        patience=conditions.choose_patience(settings.adaptation, gap),
        level_rate=conditions.choose_level_rate(gap),
        threshold=_estimate_threshold(start.summary.counts.peaks, monthly, gap),
    )
    judged = history.judge(parameters, [{}] * (len(history.edges) - 1))
    if not healthy:
        judged = judged._replace(totals=_trim(history, judged.totals))
    for _ in range(1 if healthy else _ROBUST_ROUNDS):
        totals, fits = judged.totals, history.hold_out(judged.totals)
        parameters = parameters._replace(ready=jnp.array(False))
        for _ in range(2):  # the scales come first, then the statistics that are measured in them
            sample = history.judge(parameters, fits, sample=True)
            found = _derive_limits(sample.sum_counts())
            parameters = parameters._replace(limits=found if healthy else _narrow(found, sample))
        parameters = parameters._replace(ready=jnp.array(True))
        if not healthy:
            # With the faults known, all stretches can say how heavy the tails are without them.
            found = _derive_limits(history.judge(parameters, fits, _ALARM_COUNT, True).sum_counts())
            found = _restrain(found._replace(scale=parameters.limits.scale), parameters.limits, 1.3)
            parameters = parameters._replace(limits=found)
        judged = history.judge(parameters, fits, 1.0 if healthy else learning.ALARM_COUNT)

    counts = judged.sum_counts()
    certified = _certify_threshold(counts.peaks, monthly, gap) if healthy else jnp.float32(0)
    estimate = _estimate_threshold(counts.peaks, monthly, gap)
    parameters = parameters._replace(threshold=np.maximum(estimate, certified))
    if not healthy:
        judged = history.judge(parameters, fits)
    summary = start.summary._replace(
        gram=np.sum([part.gram for part in totals], 0),
        counts=counts,
        recent=history.keep_recent(np.concatenate(judged.weights)),
        blocks=jnp.int32(history.size),
    )
    learned = Learned(parameters._replace(**history.fit(totals)), summary, start.context)
    verdict = jax.tree.map(
        lambda *runs: np.concatenate(runs).reshape(-1, *runs[0].shape[2:])[: len(rows.valid)],
        *judged.verdicts,
    )
    return jax.tree.map(jnp.asarray, learned), verdict


def _trim(history: Stretches, totals: list[Totals]) -> list[Totals]:
    """Returns `totals` without a run of stretches, if some signal is far better explained then.

    A fault of weeks bends the first fit so far that no single row of it stands out. This is least
    trimmed squares, over stretches.
    """
    count, judged = len(totals), np.flatnonzero(history.kinds == SignalKind.ANALOG)

    def leave_out(first: int, length: int) -> list[Totals]:
        return [history.empty if first <= i < first + length else t for i, t in enumerate(totals)]

    def measure_unexplained(kept: list[Totals]) -> Float[np.ndarray, " judged"]:
        variances = np.asarray(history.fit(kept)["regression"].without_own)[judged, 0, 0]
        return variances + _NEGLIGIBLE_VARIANCE

    whole, length = measure_unexplained(totals), int(_MOST_TRIMMED * count)
    choices = [leave_out(first, length) for first in range(count - length + 1)]
    shares = [(measure_unexplained(kept) / whole).min(initial=1) for kept in choices]
    return choices[int(np.argmin(shares))] if min(shares) < _TRIMMED_VARIANCE else totals


def _narrow(pooled: limits.Limits, sample: Pass) -> limits.Limits:
    """Returns limits no wider than the median stretch's, which faults elsewhere cannot widen."""
    each = jax.tree.map(
        lambda *parts: np.stack(parts), *(_derive_limits(t.counts) for t in sample.totals)
    )
    tested = np.concatenate([each.known, each.known.any(-1, keepdims=True)], -1)[:, None]
    return pooled._replace(
        scale=np.minimum(pooled.scale, _take_median(each.scale, each.known[..., None])),
        median=np.minimum(pooled.median, _take_median(each.median, tested)),
        spread=np.minimum(pooled.spread, _take_median(each.spread, tested)),
        repeats=np.minimum(pooled.repeats, _take_median(each.repeats, each.known.any(1))),
    )


def _take_median(
    values: Float[np.ndarray, "stretches *n"], known: Bool[np.ndarray, "stretches *#n"]
) -> Float[np.ndarray, "*n"]:
    """Returns the median over the stretches in which a signal was read, or infinity for none."""
    masked = np.ma.array(values, mask=np.broadcast_to(~known, values.shape))
    return np.ma.filled(np.ma.median(masked, axis=0), np.inf).astype(np.float32)


def _scale_by_sample(values: Float[Array, "rows columns"]) -> features.Scaling:
    """Returns the scaling of a sample of one size, which is compiled once for any history."""
    sample = np.full((_SCALING_ROWS, values.shape[1]), np.nan, np.float32)
    chosen = np.random.default_rng(0).permutation(len(values))[:_SCALING_ROWS]
    sample[: len(chosen)] = values[chosen]
    return _fit_scaling(sample)
