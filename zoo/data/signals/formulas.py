"""Finds the columns that are a linear formula of other columns, up to rounding.

Forward selection on the correlations proposes a few inputs for each column. A least trimmed
squares fit on the rows that have all of them then decides, so gaps and faults cost only those rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zoo.data.signals.readings import Hints, mask_bad_readings
from zoo.data.signals.segments import Matrix, Vector

_SAMPLE_ROWS = 1024
_MIN_ROWS, _MIN_ROWS_FOR_ROUNDING = 16, 40
_EXACT_SHARE = 0.8  # This share of the rows must fit. The rest may be faults.
_FITTED_SHARE = 0.7  # The trimmed fit keeps this share of the rows.
_PRECISION = 1e-6  # The relative error of numbers written with seven digits, or as float32.
_MIN_MARGIN, _MIN_SUM_MARGIN = 10, 3  # Dropping any one input must raise the misfit to this.
_MAX_TOLERANCE = 0.05  # Rounding above this share of a column's deviation proves no formula.
# A proposal may leave this share of the variance, as gaps and faults do even in an exact formula.
_MAX_UNEXPLAINED = 0.5


class _Fit(NamedTuple):
    weights: Vector
    intercept: float
    tolerance: float  # The error that rounding explains.
    misfit: float  # A high quantile of the errors, in tolerances. A formula has at most 1.


def find_formulas(
    values: Matrix, steps: Vector, columns: Sequence[int], hints: Sequence[Hints]
) -> dict[int, tuple[int, ...]]:
    """Finds the computed columns among `columns`.

    Of the columns in one formula, the computed one is that whose name says so, else the one that
    is the sum of the others, else the last.

    Args:
      values: The readings of all signals.
      steps: The resolutions of all signals.
      columns: The columns that may be computed, or be an input.
      hints: The hints of all signals.

    Returns:
      The input columns of each computed column.
    """
    order = np.array(sorted(columns, key=lambda column: (hints[column].derived, column)), int)
    if len(order) < 2 or len(values) < _MIN_ROWS:
        return {}
    # The rows are drawn at random, because those at a fixed stride could all fall at night.
    rows = np.random.default_rng(0).choice(len(values), min(len(values), _SAMPLE_ROWS), False)
    sample, steps = _mask_outliers(values[np.ix_(np.sort(rows), order)]), steps[order]
    formulas: dict[int, tuple[int, ...]] = {}
    for target, proposed in enumerate(_propose_inputs(sample)):
        if not proposed or not (formula := _confirm(sample, steps, target, proposed)):
            continue
        inputs, weights = formula
        members, column = {target, *inputs}, target
        names_tie = len({hints[order[member]].derived for member in members}) == 1
        if names_tie and len(inputs) >= 3 and np.count_nonzero(weights > 0) == 1:
            total = inputs[int(weights.argmax())]
            column = target if order[total] in formulas else total
        formulas[int(order[column])] = tuple(sorted(int(order[m]) for m in members - {column}))
    return formulas


def _mask_outliers(sample: Matrix) -> Matrix:
    sample = mask_bad_readings(sample)
    ordered, counts = np.sort(sample, axis=0), np.count_nonzero(~np.isnan(sample), axis=0)
    tail = np.ceil(0.02 * counts).astype(int)
    low, high = np.take_along_axis(ordered, np.stack([tail, counts - 1 - tail]), axis=0)
    margin = np.where(high > low, 3 * (high - low), np.inf)
    return np.where((sample >= low - margin) & (sample <= high + margin), sample, np.nan)


def _propose_inputs(sample: Matrix) -> list[list[int]]:
    """Returns for each column the earlier ones that explain most of it, best first, or none."""
    present, (rows, width) = ~np.isnan(sample), sample.shape
    means = np.nansum(sample, axis=0) / np.maximum(present.sum(axis=0), 1)
    scaled = np.where(present, sample - means, 0.0)
    scaled /= np.maximum(np.linalg.norm(scaled, axis=0), 1e-300)
    gram = scaled.T @ scaled
    max_inputs = min(48 if width <= 100 else 28, rows // 4)
    proposals = []
    for target in range(width):
        # A Cholesky factor grows by one row for each input chosen. The candidates' covariances
        # with the target, and their variances, are conditional on the inputs chosen so far.
        factor, chosen, unexplained = np.zeros((max_inputs, target)), [], 1.0
        covariances, variances = gram[target, :target].copy(), gram.diagonal()[:target]
        for count in range(min(max_inputs, target)):
            gains = np.where(variances > 1e-12, covariances**2 / np.maximum(variances, 1e-12), 0.0)
            best = int(gains.argmax())
            # Two close inputs may explain their difference only together, so two are always tried.
            if gains[best] <= (count >= 2) * unexplained * 4 / rows or unexplained < 1e-13:
                break
            row = gram[best, :target] - factor[:count, best] @ factor[:count]
            factor[count] = row / np.sqrt(variances[best])
            covariances -= factor[count] * covariances[best] / np.sqrt(variances[best])
            variances, unexplained = variances - factor[count] ** 2, unexplained - gains[best]
            chosen.append(best)
        proposals.append(chosen if unexplained < _MAX_UNEXPLAINED else [])
    return proposals


def _confirm(
    sample: Matrix, steps: Vector, target: int, inputs: list[int]
) -> tuple[list[int], Vector] | None:
    """Returns the inputs that the target's formula needs and their weights, or None."""
    sample, steps = sample[:, [target, *inputs]], steps[[target, *inputs]]
    # Rows at a standstill fit any formula, so they are no evidence for one.
    levels, counts = np.unique(sample[:, 0], return_counts=True, equal_nan=False)
    is_idle = (sample[:, 0] == levels[counts.argmax()]) & (counts.max() > 0.1 * len(sample))
    active = sample[~is_idle]
    complete = np.logical_and.accumulate(~np.isnan(active), axis=1).sum(axis=0)
    kept = list(range(np.count_nonzero(complete >= _MIN_ROWS + 3 * np.arange(len(complete)))))
    if len(kept) < 2 or (fit := _fit_trimmed(active[:, kept], steps[kept])).misfit > 1:
        return None
    effects, margin = np.abs(fit.weights) * np.nanstd(active[:, kept[1:]], axis=0), np.inf
    for dropped in np.argsort(effects)[:-1] + 1:
        fewer = [column for column in kept if column != dropped]
        if (reduced := _fit_trimmed(active[:, fewer], steps[fewer])).misfit <= 1:
            kept, fit = fewer, reduced
        else:
            margin = min(margin, reduced.misfit)
    # Sensors that merely read alike can be fitted to within their rounding by small corrections.
    is_sum = np.ptp(np.abs(fit.weights)) < 0.05 * np.abs(fit.weights).max()
    effects = np.abs(fit.weights) * np.nanstd(active[:, kept[1:]], axis=0)
    is_near_copy = effects.max() > 0.9 * effects.sum() and np.any(np.abs(fit.weights - 1) < 0.02)
    if margin < (_MIN_SUM_MARGIN if is_sum else _MIN_MARGIN) or (is_near_copy and not is_sum):
        return None
    if any(_are_redundant(active[:, [0, column]], steps[[0, column]]) for column in kept[1:]):
        return None
    idle = sample[is_idle][:, kept]
    errors = np.abs(idle[:, 1:] @ fit.weights + fit.intercept - idle[:, 0])
    if np.count_nonzero(errors > 3 * fit.tolerance) > len(idle) / 2:
        return None
    return [inputs[column - 1] for column in kept[1:]], fit.weights


def _fit_trimmed(sample: Matrix, steps: Vector) -> _Fit:
    """Regresses the first column on the others by least trimmed squares."""
    sample = sample[~np.isnan(sample).any(axis=1)]
    means, deviations = sample.mean(axis=0), sample.std(axis=0)
    scales = np.where(deviations > 0, deviations, 1.0)
    scaled = (sample - means) / scales
    design, target = np.column_stack([scaled[:, 1:], np.ones(len(sample))]), scaled[:, 0]
    kept, last_cutoff = np.ones(len(sample), bool), np.inf
    for _ in range(12):
        rows = design[kept]
        gram = rows.T @ rows + 1e-11 * np.eye(design.shape[1])
        solution = np.linalg.solve(gram, rows.T @ target[kept])
        errors = np.abs(target - design @ solution) * deviations[0]
        cutoff = np.partition(errors, rank := int(_FITTED_SHARE * len(errors)))[rank]
        if cutoff >= 0.9 * last_cutoff:
            break
        kept, last_cutoff = errors <= cutoff, cutoff
    weights = solution[:-1] * deviations[0] / scales[1:]
    intercept = means[0] + solution[-1] * deviations[0] - weights @ means[1:]
    sizes, max_tolerance = np.abs(np.append(1.0, weights)), _MAX_TOLERANCE * deviations[0]
    tolerance = _PRECISION * (np.abs(sample).mean(axis=0) @ sizes)
    # Rounding errors add up like independent ones, and never to more than their sum.
    rounding = min(0.55 * (steps @ sizes), 0.7 * float(np.linalg.norm(steps * sizes)))
    if rounding < max_tolerance and len(sample) >= _MIN_ROWS_FOR_ROUNDING:
        tolerance += rounding
    share = _EXACT_SHARE + (1 - _EXACT_SHARE) * len(sizes) / len(sample)
    misfit = np.quantile(errors, share) / tolerance if 0 < tolerance < max_tolerance else np.inf
    return _Fit(weights, float(intercept), float(tolerance), float(misfit))


def _are_redundant(pair: Matrix, steps: Vector) -> bool:
    """Returns whether two sensors of one resolution read alike, without being copies."""
    if not (steps[0] > 0 and np.isclose(*steps)):
        return False
    pair = pair[~np.isnan(pair).any(axis=1)]
    apart = np.abs(pair[:, 0] - pair[:, 1])
    return bool(np.mean(apart < 2.5 * steps[0]) >= _EXACT_SHARE and np.mean(apart == 0) < 0.9)
