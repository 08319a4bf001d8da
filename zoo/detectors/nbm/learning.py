"""Learning while watching: a block at a time, with slow forgetting and change points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from kernels.ridge import multiply
from zoo.detectors.nbm import changes, conditions, features, judging, limits, regression, threshold
from zoo.detectors.nbm.judging import Context, Evidence
from zoo.detectors.nbm.parameters import Parameters
from zoo.detectors.nbm.rows import BLOCK, Rows
from zoo.detectors.nbm.settings import Settings

RECENT_BLOCKS = 32
ALARM_COUNT = 0.15  # of a row in alarm, in the histograms: at 0 the limits would only ever narrow
_GRACE_BLOCKS = 6  # the regressions, their scales and their limits each need some in turn
_FEATURES_PER_BLOCK = 160  # an inverse of so many costs about as much as judging a block
_GROWTH = 1.02  # the most by which a limit widens in a block
_PEAK_MEMORY = 500  # blocks


class Recent(NamedTuple):
    """The latest blocks, from which the scaling of a young model is learned again."""

    values: Float[Array, "blocks rows columns"]
    time_of_day: Float[Array, "blocks rows"]
    restarts: Bool[Array, "blocks rows"]
    weights: Float[Array, "blocks rows"]


class Summary(NamedTuple):
    """The sufficient statistics of the rows learned. Judging needs none of them."""

    gram: Float[Array, "features features"]
    counts: limits.Counts
    recent: Recent
    blocks: Int[Array, ""]


class Learned(NamedTuple):
    """All that changes from one whole block to the next."""

    parameters: Parameters
    summary: Summary
    context: Context


def start(signals: int, columns: int) -> Learned:
    """Returns the model of no rows."""
    kinds, size = jnp.zeros(signals, jnp.int32), regression.count_features(columns)
    counts = limits.make_empty_counts(regression.count_predictions(signals, columns), signals)
    zero, by_row = jnp.float32(0), jnp.zeros((RECENT_BLOCKS, BLOCK), jnp.float32)
    values = jnp.full((*by_row.shape, columns), jnp.nan, jnp.float32)
    gram, recent = jnp.zeros((size, size), jnp.float32), Recent(values, by_row, by_row > 0, by_row)
    parameters = Parameters(
        scaling=features.Scaling(*jnp.zeros((2, columns), jnp.float32)),
        regression=regression.solve(gram, kinds, columns),
        limits=limits.derive_limits(counts),
        threshold=jnp.float32(1),
        change=changes.make_no_change(signals),
        patience=jnp.float32(jnp.inf),
        extent=values[:2, :2],
        level_rate=jnp.float32(0.5),
        usual_gap=zero,
        ready=jnp.array(False),
    )
    summary = Summary(gram, counts, recent, jnp.int32(0))
    return Learned(parameters, summary, judging.make_empty_context(signals, columns))


def sum_products(
    inputs: Float[Array, "rows f"], weights: Float[Array, " rows"]
) -> Float[Array, "f f"]:
    """Returns the weighted Gram matrix of the rows."""
    return multiply(inputs.T * weights, inputs)


def learn_block(
    settings: Settings, learned: Learned, rows: Rows, evidence: Evidence
) -> tuple[Learned, Bool[Array, ""]]:
    """Learns a whole block that has been judged. Also returns whether it ends at a change point."""
    parameters, old, context = learned
    summary = _add_block(settings, parameters, old, rows, evidence)
    change, changed = changes.track_change(
        parameters.change, evidence.alarms, evidence.by_signal, settings.adaptation
    )
    gap = jnp.nanmedian(rows.gaps)
    parameters = parameters._replace(
        change=change,
        extent=conditions.join_extents(parameters.extent, evidence.extent),
        usual_gap=jnp.where(gap > 0, gap, parameters.usual_gap),
    )
    learned = Learned(parameters, summary, context)

    blocks, (low, high) = summary.blocks, parameters.extent[:, 0]
    has_doubled = (blocks > old.blocks) & (blocks <= RECENT_BLOCKS) & (blocks & (blocks - 1) == 0)
    has_woken = ((parameters.scaling.scale == 0) & (high > low)).any()
    learned = jax.lax.cond(
        has_doubled | has_woken, _rescale, lambda same, _: same, learned, has_doubled
    )
    interval = -(-len(summary.gram) // _FEATURES_PER_BLOCK)
    is_due = has_woken | (blocks <= _GRACE_BLOCKS) | has_doubled | (blocks % interval == 0)
    parameters = jax.lax.cond(
        is_due,
        lambda: _refit(settings, learned, rows.kinds[-1], interval),
        lambda: learned.parameters,
    )
    return learned._replace(parameters=parameters), changed


def _add_block(
    settings: Settings, parameters: Parameters, summary: Summary, rows: Rows, evidence: Evidence
) -> Summary:
    found, weights, (centre, unit) = evidence.found, evidence.weights, parameters.scaling
    values = jnp.where(
        jnp.isnan(rows.values) & (unit > 0), centre + found.filled * unit, rows.values
    )
    block = Recent(values, rows.time_of_day, found.restarts, weights)
    slot, blocks = summary.blocks % RECENT_BLOCKS, summary.blocks + (weights.sum() > 0)
    # The residuals of a young model are soon out of date.
    memory = jnp.minimum(settings.memory, BLOCK * blocks / 2 + 1)
    old, new = summary.counts, judging.count_evidence(evidence, rows, ALARM_COUNT)
    counts = jax.tree.map(lambda a, b: a * jnp.exp(-weights.sum() / memory) + b, old, new)
    peak_memory = jnp.minimum(_PEAK_MEMORY, blocks / 2 + 1)
    peaks = old.peaks * jnp.exp(-new.peaks.sum() / peak_memory) + new.peaks * parameters.ready
    return summary._replace(
        gram=summary.gram * jnp.exp(-weights.sum() / settings.memory)
        + sum_products(found.features, weights),
        counts=counts._replace(peaks=peaks),
        recent=jax.tree.map(lambda ring, one: ring.at[slot].set(one), summary.recent, block),
        blocks=blocks,
    )


def _rescale(learned: Learned, everything: Bool[Array, ""]) -> Learned:
    """Scales the columns by the recent rows: all of them, or those that had never varied.

    The first changes every feature, so the Gram matrix is summed again. The second need not, since
    the features of such a column have all been 0.
    """
    parameters, summary, context = learned
    recent, old, columns = summary.recent, parameters.scaling, summary.recent.values.shape[-1]
    new = features.fit_scaling(
        jnp.where(recent.weights[..., None] > judging.FULL_WEIGHT, recent.values, jnp.nan).reshape(
            -1, columns
        )
    )
    scaling = jax.tree.map(lambda a, b: jnp.where(everything | (old.scale == 0), a, b), new, old)

    def add(
        carry: tuple[features.Averages, Array], block: Recent
    ) -> tuple[tuple, features.Averages]:
        values = jnp.nan_to_num(scaling.standardise(block.values))
        averages, inputs, _ = features.expand(carry[0], values, block.time_of_day, block.restarts)
        weights = block.weights * (jnp.abs(values).max(1) <= features.FARTHEST)
        return (averages, carry[1] + sum_products(inputs, weights)), averages

    empty = features.make_empty_averages(columns), jnp.zeros_like(summary.gram)
    (_, gram), averages = jax.lax.scan(add, empty, recent)
    latest = jax.tree.map(lambda part: part[(summary.blocks - 1) % RECENT_BLOCKS], averages)
    return Learned(
        parameters._replace(scaling=scaling),
        summary._replace(gram=jnp.where(everything, gram, summary.gram)),
        context._replace(past=context.past._replace(averages=latest)),
    )


def _refit(
    settings: Settings, learned: Learned, kinds: Int[Array, " signals"], interval: int
) -> Parameters:
    parameters, summary, _ = learned
    estimate = threshold.estimate_threshold(
        summary.counts.peaks, settings.false_alarms_a_month, parameters.usual_gap
    )
    # A young model meets new conditions within hours, so its levels follow quickly.
    youth = jnp.minimum(8 / (summary.blocks + 1.0) ** 2, 0.5)
    found = limits.derive_limits(summary.counts)
    # A fault that comes and goes would widen the limits until it no longer showed. So those of a
    # mature model widen only slowly, and anything faster needs a change point.
    is_held = (summary.blocks > RECENT_BLOCKS) & (parameters.change.widening[:-1] == 1)
    growth = jnp.where(is_held, _GROWTH**interval, jnp.inf)
    return parameters._replace(
        regression=regression.solve(summary.gram, kinds, len(parameters.scaling.scale)),
        limits=limits.restrain(found, parameters.limits, growth),
        threshold=estimate,
        level_rate=jnp.maximum(conditions.choose_level_rate(parameters.usual_gap), youth),
        patience=conditions.choose_patience(settings.adaptation, parameters.usual_gap),
        ready=parameters.ready | (summary.blocks >= _GRACE_BLOCKS),
    )
