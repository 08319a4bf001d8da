"""river's HalfSpaceTrees and OneClassSVM: as its manual builds them, and the settings to search."""

from river import anomaly, compose, feature_extraction, optim, preprocessing
from sklearn.model_selection import ParameterGrid

from experiments.benchmarks.quality_skab import Peer, Pipeline

_RBF_COMPONENTS = 20  # for each signal


def _documented_trees(seed: int) -> compose.Pipeline:
    trees = anomaly.HalfSpaceTrees(seed=seed)
    return preprocessing.MinMaxScaler() | anomaly.QuantileFilter(trees, q=0.95)


def _documented_svm(_: int) -> compose.Pipeline:
    svm = anomaly.OneClassSVM(nu=0.2)
    return preprocessing.StandardScaler() | anomaly.QuantileFilter(svm, q=0.995)


def _trees(names: list[str], seed: int, margin: float, **settings: int) -> Pipeline:
    # With no margin, a value beyond the learned range shares a leaf with the extremes inside it.
    limits = dict.fromkeys(names, (-margin, 1 + margin))
    trees = anomaly.HalfSpaceTrees(limits=limits, seed=seed, **settings)
    return Pipeline(preprocessing.MinMaxScaler(), trees)


def _svm(
    _: list[str], seed: int, sign: int, nu: float, rate: float = 0.01, gamma: float | None = None
) -> Pipeline:
    svm = anomaly.OneClassSVM(nu, optim.SGD(rate))
    if gamma:
        svm = feature_extraction.RBFSampler(gamma, _RBF_COMPONENTS, seed) | svm
    return Pipeline(preprocessing.StandardScaler(), svm, sign)


_TREES = {"n_trees": [25], "height": [4, 8], "window_size": [100, 400], "margin": [0, 1, 3]}
# The SVM's score is its margin, which is high for what it has learned: hence the sign.
_SVMS = [
    {"sign": [-1], "nu": [0.05, 0.5], "rate": [0.01, 0.001], "gamma": [0.01, 0.1]},
    {"sign": [-1, 1], "nu": [0.2]},
]
PEERS = (
    Peer("HalfSpaceTrees", _documented_trees, _trees, list(ParameterGrid(_TREES))),
    Peer("OneClassSVM", _documented_svm, _svm, list(ParameterGrid(_SVMS))),
)
