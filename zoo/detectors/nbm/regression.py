"""The predictions of each signal, all from one Gram matrix of the features.

0. From the other columns, now and in the past. A lasting offset shows in full.
1. From those and the signal's own past. A jump or a change of dynamics shows best.
2. From the present values of the others, linearly. It needs the fewest rows to learn, and it is
   the only one to use computed columns, which would hide their inputs' faults in the first two.
3. In a fleet, from the peers alone. When an asset stops, its own signals still fit each other.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kernels import ridge
from zoo.detector import SignalKind
from zoo.detectors.nbm.features import CLOCK_FEATURES, choose_layout

FROM_OTHERS, WITH_OWN_PAST, LINEAR, FROM_PEERS = range(4)
_RIDGE = 0.0001  # keeps identical columns invertible in float32
_VALUE_PRIOR = 0.02  # the further ridge, in times variance times features over rows
_OTHER_PRIOR = 0.2  # the same for hinges, moving averages and the clock


class Regression(NamedTuple):
    """The solved regressions, in standard units."""

    rows: Float[Array, ""]
    mean: Float[Array, " features"]
    precision: Float[Array, "features features"]
    without_own: Float[Array, "columns size size"]
    with_own_past: Float[Array, "columns present present"]
    linear_precision: Float[Array, "columns columns"]
    joint_precision: Float[Array, "signals signals"]  # of the measurements alone, for T²
    peer_weights: Float[Array, "peers signals"]
    noise_gains: Float[Array, "predictions columns signals"]  # of an input's error, as variance
    computed: Bool[Array, " columns"]

    @property
    def mean_values(self) -> Float[Array, " columns"]:
        return self.mean[: -CLOCK_FEATURES : choose_layout(len(self.computed)).size]


class Residuals(NamedTuple):
    """The errors of the predictions."""

    residual: Float[Array, "rows predictions signals"]
    leverage: Float[Array, "rows predictions signals"]  # how unusual the predictors are
    distance: Float[Array, " rows"]  # Hotelling's T² of the measurements


def count_features(columns: int) -> int:
    """Returns the size of the Gram matrix."""
    return columns * choose_layout(columns).size + CLOCK_FEATURES


def count_predictions(signals: int, columns: int) -> int:
    """Returns how many predictions each signal has."""
    return FROM_PEERS + (columns > signals)


def solve(
    gram: Float[Array, "features features"], kinds: Int[Array, " signals"], columns: int
) -> Regression:
    """Solves the regressions.

    Args:
      gram: The weighted sum of x x' over the rows. Its last feature is the constant 1.
      kinds: The `SignalKind` of each signal.
      columns: The signals, and the peers' after them.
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
    without_own = ridge.invert_groups(precision, columns, layout.size, layout.size)
    with_own_past = ridge.invert_groups(precision, columns, layout.size, layout.present)

    linear, own = covariance[values[:, None], values], np.arange(columns) < signals
    measured = jnp.pad(kinds != SignalKind.STATE.value, (0, columns - signals))
    masks = jnp.stack([jnp.ones(columns, bool), measured, jnp.asarray(~own)])
    masks = masks[: 2 + (columns > signals)]
    inverses = _invert_among(linear, masks, _VALUE_PRIOR / rows)
    peer_weights = ridge.multiply(inverses[-1, signals:, signals:], linear[signals:, :signals])

    groups = precision[:-CLOCK_FEATURES, :-CLOCK_FEATURES].reshape(
        columns, layout.size, columns, -1
    )
    gains = [
        ((groups[..., : inverse.shape[1]] * inverse[:, 0]).sum(-1) ** 2).sum(1)[:, :signals]
        for inverse in (without_own, with_own_past)
    ]
    gains.append((inverses[0] / jnp.diagonal(inverses[0]))[:, :signals] ** 2)
    gains.append(jnp.vstack([jnp.eye(signals, dtype=jnp.float32), peer_weights**2]))
    return Regression(
        rows=rows,
        mean=mean,
        precision=precision,
        without_own=without_own,
        with_own_past=with_own_past,
        linear_precision=inverses[0],
        joint_precision=inverses[1, :signals, :signals] * measured[:signals],
        peer_weights=peer_weights,
        noise_gains=jnp.stack(gains[: count_predictions(signals, columns)]),
        computed=computed,
    )


def _select_features(computed: Bool[Array, " columns"]) -> Bool[Array, " features"]:
    own = jnp.repeat(~computed, choose_layout(len(computed)).size)
    return jnp.pad(own, (0, CLOCK_FEATURES), constant_values=True)


def _invert_among(
    covariance: Float[Array, "f f"], used: Bool[Array, "*n f"], prior: Float[Array, "*#f"]
) -> Float[Array, "*n f f"]:
    """Returns the ridge precision of the used variables. The others are tied to none."""
    penalty = _RIDGE + prior * len(covariance) * jnp.diagonal(covariance)
    return ridge.invert(covariance * used[..., None] * used[..., None, :] + jnp.diag(penalty))


def impute(fit: Regression, values: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
    """Returns `values` with each missing one predicted from the rest of its row."""
    filled = fit.mean_values + ridge.impute(fit.linear_precision, values - fit.mean_values)
    return jnp.where(jnp.isnan(values), filled, values)


def compute_residuals(fit: Regression, features: Float[Array, "rows features"]) -> Residuals:
    """Returns the errors of all predictions of every signal."""
    signals, columns = len(fit.joint_precision), len(fit.computed)
    layout, centred = choose_layout(columns), features - fit.mean
    values = centred[:, : -CLOCK_FEATURES : layout.size]
    centred *= _select_features(fit.computed)
    pull = ridge.multiply(centred, fit.precision)
    whole = _measure(pull, centred)
    pull = pull[:, : signals * layout.size].reshape(len(features), signals, layout.size)
    from_others, own_part = ridge.leave_out(pull, fit.without_own[:signals])
    with_past, present_part = ridge.leave_out(
        pull[..., : layout.present], fit.with_own_past[:signals]
    )

    pull = ridge.multiply(values, fit.linear_precision)
    linear = (pull / jnp.diagonal(fit.linear_precision))[:, :signals]
    linear_rest = _measure(pull, values) - linear * pull[:, :signals]
    own, peers = values[:, :signals], values[:, signals:]
    from_peers = own - ridge.multiply(peers, fit.peer_weights)
    residuals = [from_others, with_past, linear, from_peers]
    rests = [whole - own_part, whole - present_part, linear_rest, jnp.zeros_like(own)]
    count = count_predictions(signals, columns)
    return Residuals(
        residual=jnp.stack(residuals[:count], 1),
        leverage=jnp.maximum(jnp.stack(rests[:count], 1), 0) / fit.rows,
        distance=_measure(ridge.multiply(own, fit.joint_precision), own)[:, 0],
    )


def _measure(pull: Float[Array, "rows f"], rows: Float[Array, "rows f"]) -> Float[Array, "rows 1"]:
    """Returns x'Px, less what rounding would leave of it when one column's part is taken out."""
    return (1 - 1e-4) * (pull * rows).sum(1, keepdims=True)
