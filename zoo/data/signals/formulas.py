"""Finding the columns that are a linear formula of others, up to rounding.

Forward selection on the correlations proposes a few inputs for each column. A trimmed regression
on the rows that have them all then decides, so gaps and faults cost only those rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from zoo.data.signals.hints import Hints
from zoo.data.signals.series import LARGEST_READING, Cells

_SAMPLE_ROWS = 1024
_FEWEST_ROWS, _FEWEST_ROUNDED_ROWS = 16, 40
_EXACT_SHARE = 0.8  # of the rows must fit; the rest may be faults
_FITTED_SHARE = 0.7
_PRECISION = 1e-6  # of numbers written with seven digits, or as float32
_MARGIN, _MARGIN_OF_A_SUM = 10, 3  # the misfit without any one input
_COARSEST = 0.05  # rounding above this share of a column's deviation proves no formula
_MOST_UNEXPLAINED = 0.5  # share of variance; gaps and faults leave much, even of an exact formula


class _Fit(NamedTuple):
    weights: Float64[np.ndarray, " inputs"]
    intercept: float
    allowed: float  # the error that rounding explains
    misfit: float  # the error of most rows, in times `allowed`


def find_formulas(
    values: Cells,
    steps: Float64[np.ndarray, " signals"],
    columns: Sequence[int],
    hints: Sequence[Hints],
) -> dict[int, tuple[int, ...]]:
    """Finds the computed ones among `columns`.

    Args:
      values: The readings of all signals.
      steps: Their resolutions.
      columns: Those that may be computed, or be an input.
      hints: Of all signals. Of the columns in one formula, the computed one is that which is
        named so, else the sum of the others, else the last.

    Returns:
      The inputs of each computed column.
    """
    order = np.array(sorted(columns, key=lambda column: (hints[column].derived, column)), int)
    if len(order) < 2 or len(values) < _FEWEST_ROWS:
        return {}
    # Rows at a fixed stride could all fall at night.
    rows = np.random.default_rng(0).choice(len(values), min(len(values), _SAMPLE_ROWS), False)
    sample, steps = _without_wild_values(values[np.ix_(np.sort(rows), order)]), steps[order]
    formulas: dict[int, tuple[int, ...]] = {}
    for target, proposed in enumerate(_propose_inputs(sample)):
        if not proposed or not (fit := _confirm(sample, steps, target, proposed)):
            continue
        inputs, weights = fit
        members, column = {target, *inputs}, target
        alike = len({hints[order[member]].derived for member in members}) == 1
        if alike and len(inputs) >= 3 and np.count_nonzero(weights > 0) == 1:
            total = inputs[int(weights.argmax())]
            column = target if order[total] in formulas else total
        formulas[int(order[column])] = tuple(sorted(int(order[m]) for m in members - {column}))
    return formulas


def _without_wild_values(sample: Cells) -> Cells:
    sample = np.where(np.abs(sample) < LARGEST_READING, sample, np.nan)
    ordered, counts = np.sort(sample, axis=0), np.count_nonzero(~np.isnan(sample), axis=0)
    margin = np.ceil(0.02 * counts).astype(int)
    low, high = np.take_along_axis(ordered, np.stack([margin, counts - 1 - margin]), axis=0)
    reach = np.where(high > low, 3 * (high - low), np.inf)
    tame = (sample >= low - reach) & (sample <= high + reach)
    return np.where(tame, sample, np.nan)


def _propose_inputs(sample: Cells) -> list[list[int]]:
    """Returns for each column the earlier ones that explain most of it, best first, or none."""
    present, (rows, width) = ~np.isnan(sample), sample.shape
    means = np.nansum(sample, axis=0) / np.maximum(present.sum(axis=0), 1)
    scaled = np.where(present, sample - means, 0.0)
    scaled /= np.maximum(np.linalg.norm(scaled, axis=0), 1e-300)
    correlations = scaled.T @ scaled
    most = min(48 if width <= 100 else 28, rows // 4)
    proposals = []
    for target in range(width):
        # A Cholesky factor grows by one row for each input chosen.
        factor, chosen = np.zeros((most, target)), []
        shared, own = correlations[target, :target].copy(), correlations.diagonal()[:target].copy()
        left = 1.0
        for number in range(min(most, target)):
            gains = np.where(own > 1e-12, shared**2 / np.maximum(own, 1e-12), 0.0)
            best = int(gains.argmax())
            # Two close inputs may explain their difference only together, so two are always tried.
            if gains[best] <= (number >= 2) * left * 4 / rows or left < 1e-13:
                break
            row = correlations[best, :target] - factor[:number, best] @ factor[:number]
            factor[number] = row / np.sqrt(own[best])
            shared -= factor[number] * shared[best] / np.sqrt(own[best])
            own, left = own - factor[number] ** 2, left - gains[best]
            chosen.append(best)
        proposals.append(chosen if left < _MOST_UNEXPLAINED else [])
    return proposals


def _confirm(
    sample: Cells, steps: Float64[np.ndarray, " columns"], target: int, inputs: list[int]
) -> tuple[list[int], Float64[np.ndarray, " inputs"]] | None:
    """Returns the inputs that the target's formula needs and their weights, or None."""
    sample, steps = sample[:, [target, *inputs]], steps[[target, *inputs]]
    # Rows at a standstill fit any formula, so they are no evidence for one.
    levels, counts = np.unique(sample[:, 0], return_counts=True, equal_nan=False)
    still = (sample[:, 0] == levels[counts.argmax()]) & (counts.max() > 0.1 * len(sample))
    moving = sample[~still]
    complete = np.logical_and.accumulate(~np.isnan(moving), axis=1).sum(axis=0)
    kept = list(range(np.count_nonzero(complete >= _FEWEST_ROWS + 3 * np.arange(len(complete)))))
    if len(kept) < 2 or (fit := _fit(moving[:, kept], steps[kept])).misfit > 1:
        return None
    sizes, margin = np.abs(fit.weights) * np.nanstd(moving[:, kept[1:]], axis=0), np.inf
    for spare in np.argsort(sizes)[:-1] + 1:
        fewer = [column for column in kept if column != spare]
        without = _fit(moving[:, fewer], steps[fewer])
        if without.misfit <= 1:
            kept, fit = fewer, without
        else:
            margin = min(margin, without.misfit)
    # Sensors that merely read alike can be fitted to within their rounding by small corrections.
    is_plain_sum = np.ptp(np.abs(fit.weights)) < 0.05 * np.abs(fit.weights).max()
    shares = np.abs(fit.weights) * np.nanstd(moving[:, kept[1:]], axis=0)
    is_corrected_copy = shares.max() > 0.9 * shares.sum() and np.any(np.abs(fit.weights - 1) < 0.02)
    if margin < (_MARGIN_OF_A_SUM if is_plain_sum else _MARGIN):
        return None
    if is_corrected_copy and not is_plain_sum:
        return None
    if any(_are_twins(moving[:, [0, column]], steps[[0, column]]) for column in kept[1:]):
        return None
    resting = sample[still][:, kept]
    errors = np.abs(resting[:, 1:] @ fit.weights + fit.intercept - resting[:, 0])
    if np.count_nonzero(errors > 3 * fit.allowed) > len(resting) / 2:
        return None
    return [inputs[column - 1] for column in kept[1:]], fit.weights


def _fit(sample: Cells, steps: Float64[np.ndarray, " columns"]) -> _Fit:
    """Fits the first column to the others by least trimmed squares."""
    sample = sample[~np.isnan(sample).any(axis=1)]
    means, deviations = sample.mean(axis=0), sample.std(axis=0)
    scaled = (sample - means) / np.where(deviations > 0, deviations, 1.0)
    design, target = np.column_stack([scaled[:, 1:], np.ones(len(sample))]), scaled[:, 0]
    fitted, error = np.ones(len(sample), bool), np.inf
    for _ in range(12):
        part = design[fitted]
        gram = part.T @ part + 1e-11 * np.eye(design.shape[1])
        solution = np.linalg.solve(gram, part.T @ target[fitted])
        errors = np.abs(target - design @ solution) * deviations[0]
        cut = np.partition(errors, rank := int(_FITTED_SHARE * len(errors)))[rank]
        if cut >= 0.9 * error:
            break
        fitted, error = errors <= cut, cut
    weights = solution[:-1] * deviations[0] / np.where(deviations > 0, deviations, 1.0)[1:]
    intercept = means[0] + solution[-1] * deviations[0] - weights @ means[1:]
    sizes = np.abs(np.append(1.0, weights))
    precision = _PRECISION * (np.abs(sample).mean(axis=0) @ sizes)
    # Roundings add up like independent errors, and never to more than their sum.
    rounding = min(0.55 * (steps @ sizes), 0.7 * float(np.linalg.norm(steps * sizes)))
    coarsest = _COARSEST * deviations[0]
    telling = rounding < coarsest and len(sample) >= _FEWEST_ROUNDED_ROWS
    allowed = precision + (rounding if telling else 0.0)
    share = _EXACT_SHARE + (1 - _EXACT_SHARE) * len(sizes) / len(sample)
    misfit = np.quantile(errors, share) / allowed if 0 < allowed < coarsest else np.inf
    return _Fit(weights, float(intercept), float(allowed), float(misfit))


def _are_twins(pair: Cells, steps: Float64[np.ndarray, " 2"]) -> bool:
    """Returns whether two sensors of one resolution read alike, without being copies."""
    pair = pair[~np.isnan(pair).any(axis=1)]
    apart = np.abs(pair[:, 0] - pair[:, 1])
    if not (steps[0] > 0 and np.isclose(*steps)):
        return False
    return bool(np.mean(apart < 2.5 * steps[0]) >= _EXACT_SHARE and np.mean(apart == 0) < 0.9)
