"""Solves the predictions of each signal, all from one Gram matrix of the features.

0. `FROM_OTHERS` uses the other columns, now and in the past. A lasting offset shows in full.
1. `AUTOREGRESSIVE` adds the signal's own past. A jump or a change of dynamics shows best.
2. `LINEAR` uses only the others' present values. It needs the fewest rows to learn, and it is the
   only one to use computed columns, which would hide their inputs' faults in the first two.
3. `FROM_PEERS`, in a fleet, uses the peers alone. When an asset stops, its signals still fit each
   other.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kernels import ridge
from kernels.linalg import matmul
from zoo.detector import SignalKind
from zoo.detectors.nbm.blocks import ByColumn, ByPrediction, ByRow, Scalar
from zoo.detectors.nbm.features import CLOCK_FEATURES, choose_layout

FROM_OTHERS, AUTOREGRESSIVE, LINEAR, FROM_PEERS = range(4)
_RIDGE = 0.0001  # keeps identical columns invertible in float32
# The ridge of a feature is further raised by its prior times its variance times features / rows.
_VALUE_PRIOR = 0.02
_OTHER_PRIOR = 0.2  # for hinges, moving averages and the clock


class Regression(NamedTuple):
    """The solved regressions, in standard units.

    Attributes:
      rows: The total weight of the rows learned, and at least 1.
      mean: The mean of the features.
      precision: P, the inverse of their covariance plus a ridge.
      column_inverses: inv(P_SS), where S is all features of a column.
      present_inverses: inv(P_SS), where S is a column's value and hinges.
      linear_precision: The precision of the columns' values.
      joint_precision: That of the asset's measurements alone, for Hotelling's T².
      peer_weights: The slopes of the signals on the peers' columns.
      noise_gains: The variance that a unit variance in each column adds to each residual.
      computed: The columns that are formulas of others.
    """

    rows: Scalar
    mean: Float[Array, " features"]
    precision: Float[Array, "features features"]
    column_inverses: Float[Array, "columns size size"]
    present_inverses: Float[Array, "columns present present"]
    linear_precision: Float[Array, "columns columns"]
    joint_precision: Float[Array, "signals signals"]
    peer_weights: Float[Array, "peers signals"]
    noise_gains: Float[Array, "predictions columns signals"]
    computed: Bool[Array, " columns"]

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each renamed field."""
        return {"column_inverses": "without_own", "present_inverses": "with_own_past"}

    @property
    def mean_values(self) -> Float[Array, " columns"]:
        """The mean of each column's value."""
        return self.mean[: -CLOCK_FEATURES : choose_layout(len(self.computed)).size]


def count_predictions(signals: int, columns: int) -> int:
    """Returns how many predictions each signal has: 3, or 4 with peers."""
    return FROM_PEERS + (columns > signals)


def compute_gram(features: Float[Array, "rows f"], weights: ByRow) -> Float[Array, "f f"]:
    """Returns the weighted sum of x x' over the rows."""
    return matmul(features.T * weights, features)


def solve(gram: Float[Array, "f f"], kinds: Int[Array, " signals"], columns: int) -> Regression:
    """Solves the regressions.

    Args:
      gram: The result of `compute_gram`. Its last feature is the constant 1.
      kinds: The `SignalKind` of each signal.
      columns: The number of signals, or twice that with peers.
    """
    signals, layout = len(kinds), choose_layout(columns)
    computed = jnp.pad(kinds == SignalKind.COMPUTED.value, (0, columns - signals))
    rows = jnp.maximum(gram[-1, -1], 1.0)
    mean = gram[-1] / rows
    covariance = gram / rows - mean[:, None] * mean
    values = np.arange(columns) * layout.size
    # The fewer the rows, the nearer the fit stays to a linear one in the present values.
    prior = jnp.where(np.isin(np.arange(len(gram)), values), _VALUE_PRIOR, _OTHER_PRIOR)
    precision = _invert_among(covariance, _select_features(computed), prior / rows)
    column_inverses = ridge.invert_groups(precision, columns, layout.size, layout.size)
    present_inverses = ridge.invert_groups(precision, columns, layout.size, layout.present)

    linear = covariance[values[:, None], values]
    is_measured = jnp.pad(kinds != SignalKind.STATE.value, (0, columns - signals))
    # These are the precisions of all values, of the measurements, and of the peers.
    masks = jnp.stack([jnp.ones(columns, bool), is_measured, jnp.arange(columns) >= signals])
    inverses = _invert_among(linear, masks[: 2 + (columns > signals)], _VALUE_PRIOR / rows)
    peer_weights = matmul(inverses[-1, signals:, signals:], linear[signals:, :signals])

    groups = precision[:-CLOCK_FEATURES, :-CLOCK_FEATURES]
    groups = groups.reshape(columns, layout.size, columns, -1)
    gains = [
        ((groups[..., : inverse.shape[1]] * inverse[:, 0]).sum(-1) ** 2).sum(1)[:, :signals]
        for inverse in (column_inverses, present_inverses)
    ]
    gains.append((inverses[0] / jnp.diagonal(inverses[0]))[:, :signals] ** 2)
    gains.append(jnp.vstack([jnp.eye(signals, dtype=jnp.float32), peer_weights**2]))
    return Regression(
        rows=rows,
        mean=mean,
        precision=precision,
        column_inverses=column_inverses,
        present_inverses=present_inverses,
        linear_precision=inverses[0],
        joint_precision=inverses[1, :signals, :signals] * is_measured[:signals],
        peer_weights=peer_weights,
        noise_gains=jnp.stack(gains[: count_predictions(signals, columns)]),
        computed=computed,
    )


def _select_features(computed: Bool[Array, " columns"]) -> Bool[Array, " features"]:
    """Returns all features but those of computed columns."""
    by_column = jnp.repeat(~computed, choose_layout(len(computed)).size)
    return jnp.pad(by_column, (0, CLOCK_FEATURES), constant_values=True)


def _invert_among(
    covariance: Float[Array, "f f"], used: Bool[Array, "*n f"], prior: Float[Array, "*#f"]
) -> Float[Array, "*n f f"]:
    """Returns the ridge precision of the `used` variables. The others are independent of all."""
    penalty = _RIDGE + prior * len(covariance) * jnp.diagonal(covariance)
    return ridge.invert(covariance * used[..., None] * used[..., None, :] + jnp.diag(penalty))


def impute(fit: Regression, values: ByColumn) -> ByColumn:
    """Returns `values` with each missing one predicted from the rest of its row."""
    filled = fit.mean_values + ridge.impute(fit.linear_precision, values - fit.mean_values)
    return jnp.where(jnp.isnan(values), filled, values)


def compute_residuals(
    fit: Regression, features: Float[Array, "rows features"]
) -> tuple[ByPrediction, ByPrediction, ByRow]:
    """Computes the errors of all predictions of every signal.

    Returns:
      The residuals, the leverage of each prediction's inputs, and each row's Hotelling's T².
    """
    signals, columns = len(fit.joint_precision), len(fit.computed)
    layout, centred = choose_layout(columns), features - fit.mean
    values = centred[:, : -CLOCK_FEATURES : layout.size]
    centred *= _select_features(fit.computed)
    gradient = matmul(centred, fit.precision)
    total = _measure_distance(gradient, centred)
    gradient = gradient[:, : signals * layout.size].reshape(len(features), signals, layout.size)
    from_others, column_part = ridge.leave_out(gradient, fit.column_inverses[:signals])
    gradient = gradient[..., : layout.present]
    autoregressive, present_part = ridge.leave_out(gradient, fit.present_inverses[:signals])

    gradient = matmul(values, fit.linear_precision)
    linear = (gradient / jnp.diagonal(fit.linear_precision))[:, :signals]
    linear_distance = _measure_distance(gradient, values) - linear * gradient[:, :signals]
    readings, peers = values[:, :signals], values[:, signals:]
    residuals = [from_others, autoregressive, linear, readings - matmul(peers, fit.peer_weights)]
    distances = [total - column_part, total - present_part, linear_distance, jnp.zeros_like(linear)]
    count = count_predictions(signals, columns)
    leverage = jnp.maximum(jnp.stack(distances[:count], 1), 0) / fit.rows
    t_squared = _measure_distance(matmul(readings, fit.joint_precision), readings)[:, 0]
    return jnp.stack(residuals[:count], 1), leverage, t_squared


def _measure_distance(gradient: ByColumn, rows: ByColumn) -> Float[Array, "rows 1"]:
    """Returns x'Px, less what rounding would leave of it when one column's part is taken out."""
    return (1 - 1e-4) * (gradient * rows).sum(1, keepdims=True)
