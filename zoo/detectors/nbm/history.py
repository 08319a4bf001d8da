"""Learns a whole history by cross-validation.

The history is cut into folds of consecutive blocks, and each fold is judged by a regression on the
others. The limits and the threshold therefore come from residuals of rows that were held out.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zoo.detector import SignalKind, SignalVerdict
from zoo.detectors.nbm import blocks, conditions, features, limits, regression, threshold, verdict
from zoo.detectors.nbm.blocks import BLOCK, Rows
from zoo.detectors.nbm.learning import HISTOGRAM_ALARM_WEIGHT, RECENT_BLOCKS, ModelState, Summary
from zoo.detectors.nbm.parameters import Extent, Parameters
from zoo.detectors.nbm.settings import Settings

MIN_ROWS = 2 * BLOCK
"""Fewer learnable rows than this cannot be cut into folds."""

_FOLDS = 8
_CHUNK_BLOCKS = 16  # one compiled call judges so many blocks
_SAMPLE_CHUNKS = 16  # enough for the quantiles that only prepare a later pass
_ROBUST_ROUNDS = 3
_MAX_TRIMMED_SHARE = 3 / 8  # of the folds
_TRIMMED_VARIANCE = 0.5  # trimming must cut some residual's variance to this share
_NEGLIGIBLE_VARIANCE = 1e-3
# When the tails are measured without the faults, a row in alarm weighs less than it does in the
# histograms that the model keeps (HISTOGRAM_ALARM_WEIGHT), and the limits widen only so far.
_TAIL_ALARM_WEIGHT, _MAX_TAIL_GROWTH = 0.05, 1.3
_SCALING_ROWS = 4096

_cap_growth = jax.jit(limits.cap_growth)
_certify_threshold = jax.jit(threshold.certify_threshold)
_derive_limits = jax.jit(limits.derive_limits)
_estimate_threshold = jax.jit(threshold.estimate_threshold)
_fit_scaling = jax.jit(features.fit_scaling)
_solve = jax.jit(regression.solve, static_argnums=2)

_Fit = tuple[regression.Regression, Extent]
"""The parameters that differ from fold to fold."""


class _FoldStats(NamedTuple):
    """The Gram matrix, the ranges and the histograms of one fold."""

    gram: Float[Array, "features features"]
    extent: Extent
    counts: limits.Counts


class _Results(NamedTuple):
    """The statistics of each fold, and the verdicts and regression weights of each chunk."""

    stats: list[_FoldStats]
    chunks: list[tuple[SignalVerdict, np.ndarray]]

    def sum_counts(self) -> limits.Counts:
        """Returns the histograms of all folds together."""
        return jax.tree.map(lambda *parts: np.sum(parts, 0), *(fold.counts for fold in self.stats))


@jax.jit
def _judge_chunk(
    parameters: Parameters, carry: tuple, chunk: Rows, used: int, alarm_weight: float
) -> tuple[tuple[verdict.Context, _FoldStats], tuple[SignalVerdict, Array]]:
    """Judges the first `used` blocks of a chunk.

    Returns:
      The context and the fold's statistics in `carry`, with those blocks added, and the verdicts
      and regression weights of each block.
    """

    def judge(index: Array, loop: tuple) -> tuple:
        ((context, stats), outputs), rows = loop, blocks.take(chunk, index)
        context, verdicts, block = verdict.judge_block(parameters, context, rows)
        stats = _FoldStats(
            stats.gram + regression.compute_gram(block.predicted.features, block.weights),
            conditions.join_extents(stats.extent, block.extent),
            jax.tree.map(jnp.add, stats.counts, verdict.count_block(block, rows, alarm_weight)),
        )
        outputs = jax.tree.map(lambda a, b: a.at[index].set(b), outputs, (verdicts, block.weights))
        return (context, stats), outputs

    shapes = jax.eval_shape(verdict.judge_block, parameters, carry[0], blocks.take(chunk, 0))
    like = shapes[1], shapes[2].weights
    outputs = jax.tree.map(lambda x: jnp.zeros((_CHUNK_BLOCKS, *x.shape), x.dtype), like)
    return jax.lax.fori_loop(0, used, judge, (carry, outputs))


class _Folds:
    """A history in blocks, and the blocks in folds."""

    def __init__(self, initial: ModelState, rows: Rows) -> None:
        parameters, summary, self.context = initial
        self.empty = _FoldStats(summary.gram, parameters.extent, summary.counts)
        self.kinds, self.columns = rows.kinds[-1], rows.values.shape[1]
        self.size = -(-len(rows.valid) // BLOCK)
        padding = (self.size + _CHUNK_BLOCKS) * BLOCK - len(rows.valid)
        rows = jax.tree.map(lambda x: np.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1)), rows)
        rows.values[~rows.valid] = np.nan
        self.blocks = blocks.split(rows)
        # Each fold has an equal share of the blocks that can be learned.
        learnable = np.cumsum(self.blocks.learnable.any(1))
        inner = np.searchsorted(learnable, np.arange(1, _FOLDS) * learnable[-1] / _FOLDS) + 1
        self.edges = np.unique([0, *np.minimum(inner, self.size), self.size]).tolist()

    def fit(self, stats: list[_FoldStats]) -> _Fit:
        """Returns the regression and the extent of these folds together."""
        lows, highs = np.stack([self.empty.extent, *(fold.extent for fold in stats)], 1)
        gram = sum((np.asarray(fold.gram) for fold in stats), np.asarray(self.empty.gram))
        extent = jnp.asarray(np.stack([np.fmin.reduce(lows), np.fmax.reduce(highs)]))
        return _solve(gram, self.kinds, self.columns), extent

    def judge(
        self, shared: Parameters, fits: list[_Fit], alarm_weight: float = 1.0, sample: bool = False
    ) -> _Results:
        """Judges each fold by its one of `fits`. A `sample` skips chunks of a long history."""
        stride = -(-self.size // (_CHUNK_BLOCKS * _SAMPLE_CHUNKS)) if sample else 1
        results, context, weight = _Results([], []), self.context, np.float32(alarm_weight)
        for (fit, extent), (first, last) in zip(fits, itertools.pairwise(self.edges), strict=True):
            stats = self.empty
            parameters = jax.device_put(shared._replace(regression=fit, extent=extent))
            for start in range(first, last, stride * _CHUNK_BLOCKS):
                used = min(_CHUNK_BLOCKS, last - start)
                chunk = blocks.take(self.blocks, slice(start, start + _CHUNK_BLOCKS))
                carry = context if stride == 1 else self.context, stats
                (context, stats), outputs = _judge_chunk(parameters, carry, chunk, used, weight)
                results.chunks.append(jax.tree.map(lambda x, n=used: np.asarray(x)[:n], outputs))
            results.stats.append(stats)
        return results


def learn_history(
    settings: Settings, initial: ModelState, rows: Rows, healthy: bool
) -> tuple[ModelState, SignalVerdict]:
    """Learns a history, and judges each row by the folds that it is not in.

    Args:
      settings: The detector's settings.
      initial: The model of no rows.
      rows: NumPy arrays, without padding, with at least `MIN_ROWS` learnable rows.
      healthy: Whether the user vouches for the rows. If not, those in alarm are weighted down and
        all is learned again, so that faults neither bend the fit nor widen the limits.

    Returns:
      The model of all folds, and the verdict on each row.
    """
    folds, gaps = _Folds(initial, rows), rows.gaps[rows.gaps > 0]
    gap, monthly = jnp.float32(np.median(gaps) if len(gaps) else 0), settings.false_alarms_a_month
    parameters = initial.parameters._replace(
        scaling=_fit_scaling_to_sample(rows.values[rows.learnable]),
        usual_gap=gap,
        patience=conditions.choose_patience(settings.adaptation, gap),
        level_rate=conditions.choose_level_rate(gap),
        threshold=_estimate_threshold(initial.summary.counts.peaks, monthly, gap),
    )
    fits = [(parameters.regression, parameters.extent)] * (len(folds.edges) - 1)
    results = folds.judge(parameters, fits)
    if not healthy:
        results = results._replace(stats=_trim(folds, results.stats))
    for _ in range(1 if healthy else _ROBUST_ROUNDS):
        stats = results.stats
        fits = [folds.fit(stats[:i] + stats[i + 1 :]) for i in range(len(stats))]
        parameters = _fit_limits(folds, parameters, fits, healthy)
        results = folds.judge(parameters, fits, 1.0 if healthy else HISTOGRAM_ALARM_WEIGHT)

    counts = results.sum_counts()
    certified = _certify_threshold(counts.peaks, monthly, gap) if healthy else jnp.float32(0)
    estimate = _estimate_threshold(counts.peaks, monthly, gap)
    parameters = parameters._replace(threshold=np.maximum(estimate, certified))
    if not healthy:
        results = folds.judge(parameters, fits)
    verdicts, weights = jax.tree.map(lambda *chunks: np.concatenate(chunks), *results.chunks)

    # The last blocks go into the slots in which a watch would have kept them.
    recent = jax.tree.map(np.array, initial.summary.recent)
    last = np.arange(folds.size)[-RECENT_BLOCKS:]
    recent.values[last % RECENT_BLOCKS] = folds.blocks.values[last]
    recent.time_of_day[last % RECENT_BLOCKS] = folds.blocks.time_of_day[last]
    recent.weights[last % RECENT_BLOCKS] = weights[last]
    (fit, extent), gram = folds.fit(stats), np.sum([fold.gram for fold in stats], 0)
    summary = Summary(gram, counts, recent, jnp.int32(folds.size))
    model = ModelState(parameters._replace(regression=fit, extent=extent), summary, initial.context)
    return jax.tree.map(jnp.asarray, model), blocks.gather(verdicts, slice(len(rows.valid)))


def _fit_limits(folds: _Folds, old: Parameters, fits: list[_Fit], healthy: bool) -> Parameters:
    """Returns parameters that are ready to judge, with limits from the held-out residuals."""
    parameters = old._replace(ready=jnp.array(False))
    for _ in range(2):  # the scales come first, then the statistics that are measured in them
        sample = folds.judge(parameters, fits, sample=True)
        pooled = _derive_limits(sample.sum_counts())
        parameters = parameters._replace(limits=pooled if healthy else _narrow(pooled, sample))
    parameters, narrow = parameters._replace(ready=jnp.array(True)), parameters.limits
    if healthy:
        return parameters
    # With the faults known, all folds can say how heavy the tails are without them.
    sample = folds.judge(parameters, fits, _TAIL_ALARM_WEIGHT, sample=True)
    pooled = _derive_limits(sample.sum_counts())._replace(scale=narrow.scale)
    return parameters._replace(limits=_cap_growth(pooled, narrow, _MAX_TAIL_GROWTH))


def _trim(folds: _Folds, stats: list[_FoldStats]) -> list[_FoldStats]:
    """Empties some consecutive folds, if a signal is far better explained without them.

    A fault of weeks bends the first fit so far that no single row of it stands out. This is least
    trimmed squares, over folds.
    """
    analog = np.flatnonzero(folds.kinds == SignalKind.ANALOG)

    def measure_unexplained(kept: list[_FoldStats]) -> Float[np.ndarray, " analog"]:
        return np.asarray(folds.fit(kept)[0].column_inverses)[analog, 0, 0] + _NEGLIGIBLE_VARIANCE

    whole, length = measure_unexplained(stats), int(_MAX_TRIMMED_SHARE * len(stats))
    starts = range(len(stats) - length + 1)
    choices = [stats[:i] + [folds.empty] * length + stats[i + length :] for i in starts]
    shares = [(measure_unexplained(kept) / whole).min(initial=1) for kept in choices]
    return choices[int(np.argmin(shares))] if min(shares) < _TRIMMED_VARIANCE else stats


def _narrow(pooled: limits.Limits, sample: _Results) -> limits.Limits:
    """Returns limits no wider than the median fold's, which faults in other folds cannot widen."""

    def cap(limit: Array, by_fold: np.ndarray, known: np.ndarray) -> Array:
        masked = np.ma.array(by_fold, mask=np.broadcast_to(~known, by_fold.shape))
        median = np.ma.filled(np.ma.median(masked, axis=0), np.inf)
        return jax.device_put(np.minimum(limit, median.astype(np.float32)))

    by_fold = [_derive_limits(fold.counts) for fold in sample.stats]
    each = jax.tree.map(lambda *parts: np.stack(parts), *by_fold)
    tested = np.concatenate([each.known, each.known.any(-1, keepdims=True)], -1)[:, None]
    return pooled._replace(
        scale=cap(pooled.scale, each.scale, each.known[..., None]),
        median=cap(pooled.median, each.median, tested),
        spread=cap(pooled.spread, each.spread, tested),
        repeats=cap(pooled.repeats, each.repeats, each.known.any(1)),
    )


def _fit_scaling_to_sample(values: blocks.ByColumn) -> features.Scaling:
    """Fits the scaling to a sample of a fixed size, so that it is compiled once for any history."""
    sample = np.full((_SCALING_ROWS, values.shape[1]), np.nan, np.float32)
    chosen = np.random.default_rng(0).permutation(len(values))[:_SCALING_ROWS]
    sample[: len(chosen)] = values[chosen]
    return _fit_scaling(sample)
