"""A history cut into stretches of time, each of which is judged by a fit of the others."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zoo.detector import SignalVerdict
from zoo.detectors.nbm import conditions, judging, learning, limits, regression
from zoo.detectors.nbm.learning import RECENT_BLOCKS, Learned
from zoo.detectors.nbm.parameters import Parameters
from zoo.detectors.nbm.rows import BLOCK, Rows

_STRETCHES = 8
_RUN_BLOCKS = 16  # in one compiled call
_SAMPLE_RUNS = 16  # enough for the quantiles that only prepare a later pass

_Fit = dict[str, Any]
"""The fields of `Parameters` that differ from stretch to stretch."""


class Totals(NamedTuple):
    """What a pass gathers from one stretch."""

    gram: Float[Array, "features features"]
    extent: Float[Array, "2 2 columns"]
    counts: limits.Counts


class Pass(NamedTuple):
    """What a pass gathers from all stretches."""

    totals: list[Totals]
    verdicts: list[SignalVerdict]
    weights: list[np.ndarray]

    def sum_counts(self) -> limits.Counts:
        return jax.tree.map(lambda *parts: np.sum(parts, 0), *(t.counts for t in self.totals))


@jax.jit
def _judge_run(
    parameters: Parameters,
    context: judging.Context,
    totals: Totals,
    blocks: Rows,
    used: int,
    alarm_weight: float,
) -> tuple[judging.Context, Totals, tuple[SignalVerdict, Array]]:
    """Adds the first `used` blocks to `totals`, and returns their verdicts and weights too."""

    def judge(number: Array, carry: tuple) -> tuple:
        context, totals, outputs = carry
        rows = jax.tree.map(lambda part: part[number], blocks)
        context, verdict, evidence = judging.judge_block(parameters, context, rows)
        counts = judging.count_evidence(evidence, rows, alarm_weight)
        totals = Totals(
            totals.gram + learning.sum_products(evidence.found.features, evidence.weights),
            conditions.join_extents(totals.extent, evidence.extent),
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


class Stretches:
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
        self.empty = Totals(start.summary.gram, start.parameters.extent, start.summary.counts)

    def fit(self, totals: list[Totals]) -> _Fit:
        """Returns the regression and the extent of these stretches."""
        lows, highs = np.stack([self.empty.extent, *(part.extent for part in totals)], 1)
        gram = sum((np.asarray(part.gram) for part in totals), np.asarray(self.empty.gram))
        extent = np.stack([np.fmin.reduce(lows), np.fmax.reduce(highs)])
        return {"regression": _solve(gram, self.kinds, self.columns), "extent": extent}

    def hold_out(self, totals: list[Totals]) -> list[_Fit]:
        """Returns, for each stretch, the fit of all the others."""
        return [self.fit(totals[:i] + totals[i + 1 :]) for i in range(len(totals))]

    def judge(
        self,
        parameters: Parameters,
        fits: list[_Fit],
        alarm_weight: float = 1.0,
        sample: bool = False,
    ) -> Pass:
        """Judges each stretch by its own one of `fits`. A `sample` skips runs of a long one."""
        stride = -(-self.size // (_RUN_BLOCKS * _SAMPLE_RUNS)) if sample else 1
        result, context = Pass([], [], []), self.start.context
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
