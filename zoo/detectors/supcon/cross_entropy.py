"""The plain classifier that SupCon's paper has as its baseline."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from zoo.detector import Frames, FrameVerdict
from zoo.detectors.supcon.supervised import SupervisedDetector
from zoo.nets.descent import Scalar, TrainState, masked_mean


class CrossEntropyState(NamedTuple):
    """The classifier's state.

    Attributes:
      train_state: The network's weights and the optimiser's state.
    """

    train_state: TrainState

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each field that is saved under another name."""
        return {"train_state": "learning"}


@dataclasses.dataclass(frozen=True)
class CrossEntropy(SupervisedDetector):
    """SupCon's backbone and training, with a softmax in place of its head and its neighbours.

    It has the settings of `zoo.SupCon` up to `bfloat16`. From the class logits l, the score is the
    log odds of a fault:

        score = logsumexp(l(1), l(2), ...) - l(0)
    """

    def init(self, key: PRNGKeyArray, example: Frames) -> CrossEntropyState:
        """Returns a state with random weights, for images like `example`."""
        return CrossEntropyState(self._init_train_state(key, example))

    def score(self, state: CrossEntropyState, batch: Frames) -> Float[Array, " frames"]:
        """Returns the log odds of a fault, which keep their order where a probability is 1.0."""
        return self.explain(state, batch)[1].score

    def explain(
        self, state: CrossEntropyState, batch: Frames
    ) -> tuple[CrossEntropyState, FrameVerdict]:
        """Returns the state, and the scores with the likeliest kind of fault, if any is known."""
        logits = self._predict(state.train_state, batch)[1]
        likely = 1 + jnp.argmax(logits[:, 1:], axis=1) if self.class_weight else None
        return state, FrameVerdict(self._to_log_odds(logits), likely_class=likely)

    def own_threshold(self, state: CrossEntropyState) -> float:
        """Returns 0, the score at which a fault is as likely as not."""
        return 0.0

    def _compute_loss(self, embeddings: Array, logits: Array, labels: Int[Array, " n"]) -> Scalar:
        losses = optax.sigmoid_binary_cross_entropy(self._to_log_odds(logits), labels == 1)
        return masked_mean(losses, labels >= 0)

    def _to_log_odds(self, logits: Float[Array, "n classes"]) -> Float[Array, " n"]:
        fault_logits = logits[:, 1:] if self.class_weight else logits[:, 1:2]
        return jax.nn.logsumexp(fault_logits, axis=1) - logits[:, 0]
