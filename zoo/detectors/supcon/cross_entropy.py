"""The plain classifier that SupCon's paper compares itself with."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from zoo.detector import Frames, FrameVerdict
from zoo.detectors.supcon.supervised import Supervised, fault_logit
from zoo.nets.descent import StepInfo, TrainState, masked_mean


class CrossEntropyState(NamedTuple):
    train_state: TrainState

    @staticmethod
    def saved_names() -> dict[str, str]:
        return {"train_state": "learning"}


@dataclasses.dataclass(frozen=True)
class CrossEntropy(Supervised):
    """SupCon's backbone, data and schedule, with a softmax in place of its head and neighbours."""

    def init(self, key: PRNGKeyArray, example: Frames) -> CrossEntropyState:
        """Random weights."""
        return CrossEntropyState(self._begin(key, example))

    def update(self, state: CrossEntropyState, batch: Frames) -> tuple[CrossEntropyState, StepInfo]:
        """One gradient step on the labelled images."""

        def loss_of(_: Array, logits: Array, frames: Any) -> Array:
            losses = optax.sigmoid_binary_cross_entropy(self._odds(logits), frames.labels == 1)
            return masked_mean(losses, frames.labels >= 0)

        train_state, info = self._step(state.train_state, batch, loss_of)
        return CrossEntropyState(train_state), info

    def score(self, state: CrossEntropyState, batch: Frames) -> Float[Array, " frames"]:
        """The log odds of a fault, which keep their order where a probability rounds to 1."""
        return self.explain(state, batch)[1].score

    def explain(
        self, state: CrossEntropyState, batch: Frames
    ) -> tuple[CrossEntropyState, FrameVerdict]:
        """Names the likeliest kind of fault, if kinds were learned."""
        logits = self._infer(state.train_state, batch)[1]
        likely = 1 + jnp.argmax(logits[:, 1:], axis=1) if self.class_weight else None
        return state, FrameVerdict(self._odds(logits), likely_class=likely)

    def own_threshold(self, state: CrossEntropyState) -> float:
        """Even odds."""
        return 0.0

    def _odds(self, logits: Float[Array, "n classes"]) -> Float[Array, " n"]:
        return fault_logit(logits if self.class_weight else logits[:, :2])
