"""Common detectors from scikit-learn, fitted once on healthy rows.

All get NBM's smoothing. A residual is averaged over 1, 6 and 24 rows, and each average is scaled by
its own quantile in held-out blocks of time. The largest is the row's peak. The score is the lowest
peak of the last 6 rows, or a third of the row's own if that is more.
"""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from sklearn.ensemble import HistGradientBoostingRegressor, IsolationForest
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor

Rows = Float[np.ndarray, "rows signals"]
Residuals = Callable[[Rows], Float[np.ndarray, "rows outputs"]]

_AVERAGES = (1, 6, 24)  # rows
_LASTING_ROWS, _INSTANT_FACTOR = 6, 3
_BLOCKS, _HELD_OUT_EVERY = 20, 4
_QUANTILE = 0.99
_SMALLEST_SCALE = 0.01  # standard deviations; a signal that is predicted exactly has none
_MAX_TRAINING_ROWS = 5000


def _fit_z_score(train: Rows, seed: int) -> Residuals:
    return lambda rows: rows


def _fit_isolation_forest(train: Rows, seed: int) -> Residuals:
    forest = IsolationForest(random_state=seed).fit(train)
    usual = np.median(forest.score_samples(train))
    return lambda rows: np.maximum(usual - forest.score_samples(rows), 0)[:, None]


def _fit_gradient_boosting(train: Rows, seed: int) -> Residuals:
    """Predicts each signal from the others in the same row."""
    models = [
        HistGradientBoostingRegressor(
            learning_rate=0.2, max_iter=40, max_leaf_nodes=15, random_state=seed
        ).fit(np.delete(train, signal, 1), train[:, signal])
        for signal in range(train.shape[1])
    ]
    return lambda rows: (
        rows
        - np.column_stack(
            [model.predict(np.delete(rows, signal, 1)) for signal, model in enumerate(models)]
        )
    )


def _fit_autoencoder(train: Rows, seed: int) -> Residuals:
    layers = 64, max(1, train.shape[1] // 3), 64
    network = MLPRegressor(
        hidden_layer_sizes=layers,
        batch_size=64,
        learning_rate_init=3e-3,
        max_iter=60,
        random_state=seed,
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        network.fit(train, train)
    return lambda rows: rows - network.predict(rows)


PEERS = {
    "largest z-score": _fit_z_score,
    "isolation forest": _fit_isolation_forest,
    "gradient boosting": _fit_gradient_boosting,
    "autoencoder": _fit_autoencoder,
}


def _average(residuals: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "3 rows n"]:
    table = pd.DataFrame(residuals)
    return np.abs([table.rolling(rows, min_periods=1).mean() for rows in _AVERAGES])


def score_with_peer(
    name: str, healthy: pd.DataFrame, runs: Sequence[pd.DataFrame], seed: int
) -> pd.DataFrame:
    """Fits one of `PEERS`, and scores each run by itself.

    Args:
      name: A key of `PEERS`.
      healthy: Rows in time order. A missing reading takes the one before it, or else the mean.
      runs: Tables with the same columns.
      seed: For all that is random.

    Returns:
      The `score` and `root_cause` of the runs' rows. The forest names no cause.
    """
    mean, deviation = healthy.mean(), healthy.std()

    def standardise(table: pd.DataFrame) -> Rows:
        return ((table.ffill() - mean) / deviation.where(deviation > 0, 1)).fillna(0).to_numpy()

    rows = standardise(healthy)
    held_out = np.arange(len(rows)) * _BLOCKS // len(rows) % _HELD_OUT_EVERY == 1
    train = np.random.default_rng(seed).permutation(rows[~held_out])[:_MAX_TRAINING_ROWS]
    residuals_of = PEERS[name](train, seed)
    scales = np.quantile(_average(residuals_of(rows[held_out])), _QUANTILE, 1, keepdims=True)
    tables = []
    for run in runs:
        averages = _average(residuals_of(standardise(run)))
        by_signal = (averages / np.maximum(scales, _SMALLEST_SCALE)).max(0)
        peak = pd.Series(by_signal.max(1))
        lasting = peak.rolling(_LASTING_ROWS).min().fillna(0)
        causes = healthy.columns[by_signal.argmax(1)] if by_signal.shape[1] > 1 else ""
        # A signal that rests at a new level gives long runs of one score, which no threshold could
        # split. The other signals break the tie.
        score = np.maximum(lasting, peak / _INSTANT_FACTOR) + 1e-6 * by_signal.mean(1)
        tables.append(pd.DataFrame({"score": score, "root_cause": causes}))
    return pd.concat(tables, ignore_index=True)
