"""Learning a whole history, with each stretch judged by a model of the other stretches."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zoo.detector import SignalVerdict
from zoo.detectors.nbm import features, judging, learning, limits, regression, threshold
from zoo.detectors.nbm.learning import RECENT_BLOCKS, Learned
from zoo.detectors.nbm.parameters import Parameters, extend
from zoo.detectors.nbm.rows import BLOCK, Rows
from zoo.detectors.nbm.settings import Settings

FEWEST_ROWS = 2 * BLOCK
_STRETCHES = 8
_ROBUST_ROUNDS = 3
_RUN_BLOCKS = 16  # in one compiled call
_SAMPLE_RUNS = 16  # enough for the quantiles that only prepare a later pass
_SCALING_ROWS = 4096

_Fit = dict[str, Any]
"""The fields of `Parameters` that differ from stretch to stretch."""


class _Totals(NamedTuple):
    """What a pass gathers from one stretch."""

    gram: Float[Array, "features features"]
    extent: Float[Array, "2 columns"]
    counts: limits.Counts


class _Pass(NamedTuple):
    """What a pass gathers from all stretches."""

    totals: list[_Totals]
    verdicts: list[SignalVerdict]
    weights: list[np.ndarray]

    def sum_counts(self) -> limits.Counts:
        return jax.tree.map(lambda *parts: np.sum(parts, 0), *(t.counts for t in self.totals))


@jax.jit
def _judge_run(
    parameters: Parameters,
    context: judging.Context,
    totals: _Totals,
    blocks: Rows,
    used: int,
    alarm_weight: float,
) -> tuple[judging.Context, _Totals, tuple[SignalVerdict, Array]]:
    """Adds the first `used` blocks to `totals`, and returns their verdicts and weights too."""

    def judge(number: Array, carry: tuple) -> tuple:
        context, totals, outputs = carry
        rows = jax.tree.map(lambda part: part[number], blocks)
        context, verdict, evidence = judging.judge_block(parameters, context, rows)
        counts = judging.count_evidence(evidence, rows, alarm_weight)
        totals = _Totals(
            totals.gram + learning.sum_products(evidence.found.features, evidence.weights),
            extend(totals.extent, jnp.where(evidence.weights[:, None] > 0.5, rows.values, jnp.nan)),
            jax.tree.map(jnp.add, totals.counts, counts),
        )
        outputs = jax.tree.map(
            lambda a, b: a.at[number].set(b), outputs, (verdict, evidence.weights)
        )
        return context, totals, outputs

    first = jax.tree.map(lambda part: part[0], blocks)
    _, verdict, evidence = jax.eval_shape(judging.judge_block, parameters, context, first)
    outputs = jax.tree.map(
        lambda x: jnp.zeros((_RUN_BLOCKS, *x.shape), x.dtype), (verdict, evidence.weights)
    )
    return jax.lax.fori_loop(0, used, judge, (context, totals, outputs))


_solve = jax.jit(regression.solve, static_argnums=2)
_derive_limits = jax.jit(limits.derive_limits)
_estimate_threshold = jax.jit(threshold.estimate_threshold)
_certify_threshold = jax.jit(threshold.certify_threshold)
_fit_scaling = jax.jit(features.fit_scaling)


class _History:
    """The rows in blocks, and the blocks in stretches."""

    def __init__(self, start: Learned, rows: Rows) -> None:
        self.start, self.kinds, self.columns = start, rows.kinds[-1], rows.values.shape[1]
        self.size = -(-len(rows.valid) // BLOCK)
        padding = (self.size + _RUN_BLOCKS) * BLOCK - len(rows.valid)
        rows = jax.tree.map(
            lambda part: np.pad(part, [(0, padding)] + [(0, 0)] * (part.ndim - 1)), rows
        )
        rows.values[~rows.valid] = np.nan
        self.blocks = jax.tree.map(lambda part: part.reshape(-1, BLOCK, *part.shape[1:]), rows)
        # Each stretch has its share of the rows that can be learned.
        learnable = np.cumsum(self.blocks.learnable.any(1))
        inner = (
            np.searchsorted(learnable, np.arange(1, _STRETCHES) * learnable[-1] / _STRETCHES) + 1
        )
        self.edges = np.unique([0, *np.minimum(inner, self.size), self.size]).tolist()
        self.empty = _Totals(start.summary.gram, start.parameters.extent, start.summary.counts)

    def fit(self, totals: list[_Totals]) -> _Fit:
        """Returns the regression and the extent of these stretches."""
        extents = np.concatenate([self.empty.extent, *(part.extent for part in totals)])
        gram = sum((np.asarray(part.gram) for part in totals), np.asarray(self.empty.gram))
        extent = np.stack([np.fmin.reduce(extents), np.fmax.reduce(extents)])
        return {"regression": _solve(gram, self.kinds, self.columns), "extent": extent}

    def hold_out(self, totals: list[_Totals]) -> list[_Fit]:
        """Returns, for each stretch, the fit of all the others."""
        return [self.fit(totals[:i] + totals[i + 1 :]) for i in range(len(totals))]

    def judge(
        self,
        parameters: Parameters,
        fits: list[_Fit],
        alarm_weight: float = 1.0,
        sample: bool = False,
    ) -> _Pass:
        """Judges each stretch by its own one of `fits`. A `sample` skips runs of a long one."""
        stride = -(-self.size // (_RUN_BLOCKS * _SAMPLE_RUNS)) if sample else 1
        result, context = _Pass([], [], []), self.start.context
        for fit, (first, last) in zip(fits, itertools.pairwise(self.edges), strict=True):
            totals, own = self.empty, jax.device_put(parameters._replace(**fit))
            for begin in range(first, last, stride * _RUN_BLOCKS):
                used = min(_RUN_BLOCKS, last - begin)
                run = jax.tree.map(lambda part, at=begin: part[at : at + _RUN_BLOCKS], self.blocks)
                context = context if stride == 1 else self.start.context
                context, totals, outputs = _judge_run(
                    own, context, totals, run, used, np.float32(alarm_weight)
                )
                verdict, weights = jax.tree.map(lambda part, n=used: np.asarray(part)[:n], outputs)
                result.verdicts.append(verdict)
                result.weights.append(weights)
            result.totals.append(totals)
        return result

    def keep_recent(self, weights: Float[np.ndarray, "blocks rows"]) -> learning.Recent:
        """Returns the last blocks, as a watch would have kept them."""
        order = np.arange(self.size)[-RECENT_BLOCKS:]
        blocks, recent = self.blocks, jax.tree.map(np.array, self.start.summary.recent)
        parts = blocks.values, blocks.time_of_day, np.zeros_like(blocks.valid), weights
        for ring, part in zip(recent, parts, strict=True):
            ring[order % RECENT_BLOCKS] = part[order]
        return recent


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
    history, gaps = _History(start, rows), rows.gaps[rows.gaps > 0]
    gap, monthly = jnp.float32(np.median(gaps) if len(gaps) else 0), settings.false_alarms_a_month
    parameters = start.parameters._replace(
        scaling=_scale_by_sample(rows.values[rows.learnable]),
        usual_gap=gap,
        threshold=_estimate_threshold(start.summary.counts.peaks, monthly, gap),
    )
    judged = history.judge(parameters, [{}] * (len(history.edges) - 1))
    for _ in range(1 if healthy else _ROBUST_ROUNDS):
        totals, fits = judged.totals, history.hold_out(judged.totals)
        parameters = parameters._replace(ready=jnp.array(False))
        for _ in range(2):  # the scales come first, then the statistics that are measured in them
            counts = history.judge(parameters, fits, sample=True).sum_counts()
            parameters = parameters._replace(limits=_derive_limits(counts))
        parameters = parameters._replace(ready=jnp.array(True))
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
        certified=certified,
    )
    learned = Learned(parameters._replace(**history.fit(totals)), summary, start.context)
    verdict = jax.tree.map(
        lambda *runs: np.concatenate(runs).reshape(-1, *runs[0].shape[2:])[: len(rows.valid)],
        *judged.verdicts,
    )
    return jax.tree.map(jnp.asarray, learned), verdict


def _scale_by_sample(values: Float[Array, "rows columns"]) -> features.Scaling:
    """Returns the scaling of a sample of one size, which is compiled once for any history."""
    sample = np.full((_SCALING_ROWS, values.shape[1]), np.nan, np.float32)
    chosen = np.random.default_rng(0).permutation(len(values))[:_SCALING_ROWS]
    sample[: len(chosen)] = values[chosen]
    return _fit_scaling(sample)
