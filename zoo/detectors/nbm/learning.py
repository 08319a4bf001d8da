"""Learns while watching: a block at a time, with exponential forgetting and change points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from zoo.detectors.nbm import changes, conditions, features, limits, regression, threshold, verdict
from zoo.detectors.nbm.blocks import BLOCK, Flag, Rows
from zoo.detectors.nbm.parameters import Parameters
from zoo.detectors.nbm.settings import Settings

RECENT_BLOCKS = 32

HISTOGRAM_ALARM_WEIGHT = 0.15
"""The weight of a row in alarm in the histograms. At 0 the limits would only ever narrow."""

_GRACE_BLOCKS = 6  # the regressions, their scales and their limits each need some blocks in turn
_FEATURES_PER_BLOCK = 160  # an inverse of so many features costs about as much as judging a block
_MAX_GROWTH = 1.02  # the largest factor by which a limit widens in a block
_PEAK_MEMORY_BLOCKS = 500


class RecentBlocks(NamedTuple):
    """A ring of the latest blocks, from which a young model's scaling is fitted again.

    Attributes:
      values: The columns, with a prediction for each missing value.
      time_of_day: The share of the day that had passed.
      restarts: The rows that followed an outage.
      weights: The weight of each row in the regressions.
    """

    values: Float[Array, "blocks rows columns"]
    time_of_day: Float[Array, "blocks rows"]
    restarts: Bool[Array, "blocks rows"]
    weights: Float[Array, "blocks rows"]


class Summary(NamedTuple):
    """The sufficient statistics of the rows learned. Judging needs none of them.

    Attributes:
      gram: The weighted Gram matrix of the features.
      counts: The histograms behind the limits and the threshold.
      recent: The latest blocks.
      blocks: The number of blocks learned.
    """

    gram: Float[Array, "features features"]
    counts: limits.Counts
    recent: RecentBlocks
    blocks: Int[Array, ""]


class ModelState(NamedTuple):
    """All that changes from one whole block to the next.

    Attributes:
      parameters: The fitted model.
      summary: The statistics that it is fitted to.
      context: The rows before the next block.
    """

    parameters: Parameters
    summary: Summary
    context: verdict.Context


def init_model(signals: int, columns: int) -> ModelState:
    """Returns the model of no rows. `columns` is `signals`, or twice that with peers."""
    size = columns * features.choose_layout(columns).size + features.CLOCK_FEATURES
    predictions = regression.count_predictions(signals, columns)
    gram, counts = jnp.zeros((size, size), jnp.float32), limits.init_counts(predictions, signals)
    zeros = jnp.zeros((RECENT_BLOCKS, BLOCK), jnp.float32)
    values = jnp.full((*zeros.shape, columns), jnp.nan, jnp.float32)
    parameters = Parameters(
        scaling=features.Scaling(*jnp.zeros((2, columns), jnp.float32)),
        regression=regression.solve(gram, jnp.zeros(signals, jnp.int32), columns),
        limits=limits.derive_limits(counts),
        threshold=jnp.float32(1),
        change=changes.init(signals),
        patience=jnp.float32(jnp.inf),
        extent=jnp.full((2, 2, columns), jnp.nan, jnp.float32),
        level_rate=jnp.float32(0.5),
        usual_gap=jnp.float32(0),
        ready=jnp.array(False),
    )
    summary = Summary(gram, counts, RecentBlocks(values, zeros, zeros > 0, zeros), jnp.int32(0))
    return ModelState(parameters, summary, verdict.init_context(signals, columns, predictions))


def learn_block(
    settings: Settings, model: ModelState, rows: Rows, block: verdict.BlockDiagnostics
) -> tuple[ModelState, Flag]:
    """Learns a whole block that has been judged, and refits the parameters when that is due.

    Returns:
      The next model, and whether the block ends at a change point.
    """
    old, summary = model.parameters, _add_block(settings, model, rows, block)
    change, changed = changes.update(old.change, block.alarms, block.by_signal, settings.adaptation)
    extent, gap = conditions.join_extents(old.extent, block.extent), jnp.nanmedian(rows.gaps)
    gap = jnp.where(gap > 0, gap, old.usual_gap)
    blocks, (low, high) = summary.blocks, extent[:, 0]
    is_power_of_two = blocks & (blocks - 1) == 0
    has_doubled = (blocks > model.summary.blocks) & (blocks <= RECENT_BLOCKS) & is_power_of_two
    should_rescale = has_doubled | ((old.scaling.scale == 0) & (high > low)).any()
    parameters = old._replace(change=change, extent=extent, usual_gap=gap)
    model = ModelState(parameters, summary, model.context)
    model = jax.lax.cond(should_rescale, _rescale, lambda same, _: same, model, has_doubled)

    interval = -(-len(summary.gram) // _FEATURES_PER_BLOCK)
    is_due = should_rescale | (blocks <= _GRACE_BLOCKS) | (blocks % interval == 0)
    parameters = jax.lax.cond(
        is_due, lambda: _refit(settings, model, rows.kinds[-1], interval), lambda: model.parameters
    )
    return model._replace(parameters=parameters), changed


def _add_block(
    settings: Settings, model: ModelState, rows: Rows, block: verdict.BlockDiagnostics
) -> Summary:
    """Returns the summary with the earlier rows faded, and the block added."""
    (parameters, summary, _), predicted, weights = model, block.predicted, block.weights
    centre, unit = parameters.scaling
    is_filled = jnp.isnan(rows.values) & (unit > 0)
    values = jnp.where(is_filled, centre + predicted.filled * unit, rows.values)
    latest = RecentBlocks(values, rows.time_of_day, predicted.restarts, weights)
    slot, blocks = summary.blocks % RECENT_BLOCKS, summary.blocks + (weights.sum() > 0)
    recent = jax.tree.map(lambda ring, item: ring.at[slot].set(item), summary.recent, latest)
    # The residuals of a young model are soon out of date.
    memory = jnp.minimum(settings.memory, BLOCK * blocks / 2 + 1)
    old, new = summary.counts, verdict.count_block(block, rows, HISTOGRAM_ALARM_WEIGHT)
    counts = jax.tree.map(lambda a, b: a * jnp.exp(-weights.sum() / memory) + b, old, new)
    peak_memory = jnp.minimum(_PEAK_MEMORY_BLOCKS, blocks / 2 + 1)
    peaks = old.peaks * jnp.exp(-new.peaks.sum() / peak_memory) + new.peaks * parameters.ready
    gram = summary.gram * jnp.exp(-weights.sum() / settings.memory)
    gram += regression.compute_gram(predicted.features, weights)
    return Summary(gram, counts._replace(peaks=peaks), recent, blocks)


def _rescale(model: ModelState, all_columns: Flag) -> ModelState:
    """Fits the scaling to the recent rows: of `all_columns`, or of those that had never varied.

    The first changes every feature, so the Gram matrix is summed again. The second leaves it,
    since the features of such a column have all been 0.
    """
    parameters, summary, context = model
    recent, old, columns = summary.recent, parameters.scaling, summary.recent.values.shape[-1]
    values = jnp.where(recent.weights[..., None] > verdict.MIN_RANGE_WEIGHT, recent.values, jnp.nan)
    new = features.fit_scaling(values.reshape(-1, columns))
    scaling = jax.tree.map(lambda a, b: jnp.where(all_columns | (old.scale == 0), a, b), new, old)

    def add(carry: tuple, block: RecentBlocks) -> tuple[tuple, features.Averages]:
        averages, gram = carry
        values = jnp.nan_to_num(scaling.standardise(block.values))
        averages, inputs, _ = features.expand(averages, values, block.time_of_day, block.restarts)
        weights = block.weights * (jnp.abs(values).max(1) <= features.MAX_STANDARD)
        return (averages, gram + regression.compute_gram(inputs, weights)), averages

    empty = features.init_averages(columns), jnp.zeros_like(summary.gram)
    (_, gram), averages = jax.lax.scan(add, empty, recent)
    latest = jax.tree.map(lambda part: part[(summary.blocks - 1) % RECENT_BLOCKS], averages)
    summary = summary._replace(gram=jnp.where(all_columns, gram, summary.gram))
    context = context._replace(predictor=context.predictor._replace(averages=latest))
    return ModelState(parameters._replace(scaling=scaling), summary, context)


def _refit(settings: Settings, model: ModelState, kinds: Array, interval: int) -> Parameters:
    """Returns the parameters that the summary implies, `interval` blocks after the last refit."""
    parameters, summary, _ = model
    gap, monthly = parameters.usual_gap, settings.false_alarms_a_month
    # A young model meets new conditions within hours, so its levels follow quickly.
    early_rate = jnp.minimum(8 / (summary.blocks + 1.0) ** 2, 0.5)
    # A fault that comes and goes would widen the limits until it no longer showed. So those of a
    # mature model widen only slowly, and anything faster needs a change point.
    is_capped = (summary.blocks > RECENT_BLOCKS) & (parameters.change.widening[:-1] == 1)
    growth = jnp.where(is_capped, _MAX_GROWTH**interval, jnp.inf)
    return parameters._replace(
        regression=regression.solve(summary.gram, kinds, len(parameters.scaling.scale)),
        limits=limits.cap_growth(limits.derive_limits(summary.counts), parameters.limits, growth),
        threshold=threshold.estimate_threshold(summary.counts.peaks, monthly, gap),
        level_rate=jnp.maximum(conditions.choose_level_rate(gap), early_rate),
        patience=conditions.choose_patience(settings.adaptation, gap),
        ready=parameters.ready | (summary.blocks >= _GRACE_BLOCKS),
    )
