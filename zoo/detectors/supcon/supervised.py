"""What the detectors that learn from labelled faults share: settings, a backbone, and its step."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from zoo.abilities import Intake, Plan
from zoo.detector import Frames
from zoo.errors import InputError
from zoo.nets import descent, views
from zoo.nets.batches import completed
from zoo.nets.descent import StepInfo, TrainState
from zoo.nets.layers import cpu_has_bfloat16, maximum
from zoo.nets.pretrained import architecture_of, load_variables
from zoo.nets.resnet import ARCHITECTURES, ResNet
from zoo.settings import require

MOST_CLASSES = 32  # rarer ones share the last output

_PAPER = {
    "backbone": "resnet34",
    "size": (64, 64),
    "absolute": False,
    "augment": "paper",
    "average_flips": False,
    "fault_share": 0.0,
    "class_weight": 0.0,
    "optimiser": "sgd",
    "learning_rate": 0.06,
    "weight_decay": 5e-4,
    "batch_size": 128,
    "steps": 110_000,
    "epochs": None,
}


class _Statistics(NamedTuple):
    network: Any
    centre: Float[Array, " d"]  # a running mean of normal embeddings; empty without a head


class _Network(nn.Module):
    """Images to an embedding, if there is a head for one, and to class logits."""

    backbone: ResNet
    head: tuple[int, ...]
    peaks: bool

    @nn.compact
    def __call__(self, images: Array, valid: Array, train: bool) -> tuple[Array, Array]:
        maps = self.backbone(images, valid, train)
        features = maps.mean((1, 2))
        if self.peaks:  # a mean dilutes one hot cell
            peaks = maximum(maps.reshape(len(maps), -1, maps.shape[3]), 1)
            features = jnp.concatenate([features, peaks], -1)
        embedding = features
        for layer, width in enumerate(self.head):
            embedding = nn.Dense(width)(nn.relu(embedding) if layer else embedding)
        return unit_length(embedding), nn.Dense(MOST_CLASSES, name="classes")(features)


def unit_length(vectors: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
    return vectors * jax.lax.rsqrt(jnp.square(vectors).sum(-1, keepdims=True) + 1e-12)


def normal_mean(embeddings: Float[Array, "n d"], labels: Int[Array, " n"]) -> Float[Array, " d"]:
    return jax.vmap(descent.masked_mean, (1, None))(embeddings, labels == 0)


@dataclasses.dataclass(frozen=True)
class Supervised:
    """A ResNet that learns from labelled images.

    Attributes:
      backbone: "small" is three residual blocks at the images' own resolution.
      widths: The channels of the small backbone's stem and of each block.
      pretrained: "timm/resnet18.a1_in1k", "timm/resnet50.a1_in1k", or a .safetensors file of
        either. It chooses the backbone.
      size: Height and width. None keeps the images' shape, in at most 1,600 pixels.
      absolute: The network also sees an image's level among those of its site.
      augment: "default" flips, shifts and jitters each image. "paper" flips and turns a batch.
      average_flips: Score the mean of four flips.
      fault_share: The least share of each class in a batch. 0 shuffles the data as it is.
      class_weight: Of the cross-entropy on the kinds of fault.
      optimiser: "muon" for the convolutions with AdamW for the rest, or "sgd" with momentum 0.9.
      learning_rate: At the top of the cosine schedule.
      weight_decay: As the optimiser defines it.
      batch_size: Images in a step.
      steps: The longest schedule.
      epochs: The most passes over the data; None for no limit.
      bfloat16: Train a large backbone with bfloat16 factors, if this CPU has them.
    """

    backbone: Literal["small", "resnet18", "resnet34", "resnet50"] = "small"
    widths: tuple[int, ...] = (16, 32, 64, 128)
    pretrained: str | None = None
    size: tuple[int, ...] | None = None
    absolute: bool = True
    augment: Literal["default", "paper", "none"] = "default"
    average_flips: bool = True
    fault_share: float = 0.25
    class_weight: float = 1.0
    optimiser: Literal["muon", "sgd"] = "muon"
    learning_rate: float = 4e-3
    weight_decay: float = 0.1
    batch_size: int = 64
    steps: int = 12_000
    epochs: float | None = 60.0
    bfloat16: bool = True

    batch_type: ClassVar[type] = Frames
    head: ClassVar[tuple[int, ...]] = ()

    def __post_init__(self) -> None:
        for name in ("widths", "size"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, tuple(value))
        if self.pretrained and self.backbone == "small":
            object.__setattr__(self, "backbone", architecture_of(self.pretrained))
        require(self, "backbone", self.backbone in ("small", *ARCHITECTURES), "a known ResNet")
        require(self, "augment", self.augment in ("default", "paper", "none"), "a known kind")
        require(self, "optimiser", self.optimiser in ("muon", "sgd"), "muon or sgd")
        require(self, "widths", len(self.widths) > 1 and min(self.widths) > 0, "two or more")
        sized = self.size is None or (len(self.size) == 2 and min(self.size) >= 4)
        require(self, "size", sized, "a height and a width of 4 or more")
        require(self, "fault_share", 0 <= self.fault_share <= 0.5, "a share from 0 to 0.5")
        require(self, "batch_size", self.batch_size >= 2, "2 or more")
        require(self, "epochs", self.epochs is None or self.epochs > 0, "a positive number")
        for name in ("learning_rate", "steps"):
            require(self, name, getattr(self, name) > 0, "a positive number")
        for name in ("class_weight", "weight_decay"):
            require(self, name, getattr(self, name) >= 0, "0 or more")

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The published method: ResNet-34 at 64 by 64, and 110,000 steps of SGD."""
        return cls(**{**_PAPER, **settings})

    def intake(self) -> Intake:
        """The ImageNet stem shrinks an image fourfold, so it gets a larger one."""
        size: Any = self.size or (None if self.backbone == "small" else (64, 64))
        return Intake(size, most_pixels=1600, scaling="site" if self.absolute else "range")

    def plan(self) -> Plan:
        """Batches of both classes."""
        passes = (4 if self.average_flips else 1) / 3
        return Plan(self.steps, self.batch_size, self.epochs, self.fault_share, finishing=passes)

    def paced(self, state: Any, progress: Float[Array, ""]) -> Any:
        """Moves the learning rate along its cosine."""
        return state._replace(train_state=state.train_state._replace(progress=progress))

    def load_weights(self, state: Any) -> Any:
        """Puts the `pretrained` weights, if any, into the backbone."""
        if self.pretrained is None:
            return state
        loaded, train_state = load_variables(self.pretrained), state.train_state
        shapes = [
            jax.tree.map(jnp.shape, p) for p in (loaded["params"], train_state.params["backbone"])
        ]
        if shapes[0] != shapes[1]:
            raise InputError(f"{self.pretrained} is no {self.backbone}: set backbone to match")
        loaded = jax.tree.map(jnp.asarray, loaded)
        params = {**train_state.params, "backbone": loaded["params"]}
        statistics = train_state.statistics._replace(network={"backbone": loaded["batch_stats"]})
        return state._replace(
            train_state=train_state._replace(params=params, statistics=statistics)
        )

    def _network(self, train: bool = False) -> _Network:
        if self.backbone != "small":
            dtype = jnp.bfloat16 if train and self.bfloat16 and cpu_has_bfloat16() else jnp.float32
            backbone = ResNet(**ARCHITECTURES[self.backbone], dtype=dtype)
            return _Network(backbone, self.head, peaks=False)
        blocks = (0, *[1] * (len(self.widths) - 1))
        return _Network(ResNet(blocks, self.widths, stem="small"), self.head, peaks=True)

    def _optimiser(self) -> optax.GradientTransformation:
        if self.optimiser == "sgd":
            decay = optax.add_decayed_weights(self.weight_decay)
            return optax.chain(decay, optax.sgd(self.learning_rate, momentum=0.9))
        return descent.muon(self.learning_rate, self.weight_decay)

    def _channels(self, images: Array) -> Array:
        return views.pattern_level_contrast(images) if self.absolute else images

    def _begin(self, key: PRNGKeyArray, example: Frames) -> TrainState:
        weights_key, step_key = jax.random.split(key)
        images = self._channels(jnp.zeros((1, *example.images.shape[1:3], 1)))
        variables = descent.initialised(
            self._network(), weights_key, images, jnp.ones(1, bool), False
        )
        statistics = _Statistics(variables["batch_stats"], jnp.zeros(sum(self.head[-1:])))
        return descent.create_train_state(
            step_key, variables["params"], statistics, self._optimiser()
        )

    def _step(
        self, train_state: TrainState, batch: Frames, loss_of: Callable[[Array, Array, Any], Array]
    ) -> tuple[TrainState, StepInfo]:
        """`loss_of` takes embeddings, logits and the completed batch."""
        frames = completed(batch)
        known = frames.labels >= 0

        def objective(params: Any, key: PRNGKeyArray) -> tuple[Array, Any]:
            images = frames.images
            if self.augment == "paper":
                images = views.turned_alike(key, images)
            elif self.augment == "default":
                images = views.jittered(key, images, shift=2, level=0.1)
            variables = {"params": params, "batch_stats": train_state.statistics.network}
            (embeddings, logits), changed = self._network(train=True).apply(
                variables, self._channels(images), known, True, mutable="batch_stats"
            )
            loss = loss_of(embeddings, logits, frames)
            if self.class_weight:
                loss += self.class_weight * _class_loss(logits, frames, known)
            centre = train_state.statistics.centre
            if self.head:
                centre = 0.9 * centre + 0.1 * normal_mean(embeddings, frames.labels)
            return loss, _Statistics(changed["batch_stats"], centre)

        rate = descent.learning_rate_scale(
            train_state.progress, 0.0 if self.optimiser == "sgd" else 0.03
        )
        return descent.train_step(
            train_state, objective, self._optimiser(), rate, self.steps, known.any()
        )

    def _infer(self, train_state: TrainState, batch: Frames) -> tuple[Array, Array]:
        """Embeddings of unit length, and the logarithm of each class's probability."""
        images = completed(batch).images
        variables = {"params": train_state.params, "batch_stats": train_state.statistics.network}

        def run(view: Array) -> Any:
            valid = jnp.ones(len(view), bool)
            return self._network().apply(variables, self._channels(view), valid, False)

        if self.average_flips:
            embeddings, logits = (part.mean(0) for part in jax.lax.map(run, views.flips(images)))
        else:
            embeddings, logits = run(images)
        return unit_length(embeddings), jax.nn.log_softmax(logits)


def _class_loss(logits: Float[Array, "n classes"], frames: Any, known: Bool[Array, " n"]) -> Array:
    classes = jnp.clip(frames.classes, 0, MOST_CLASSES - 1)
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, classes)
    return descent.masked_mean(losses, known & (frames.classes >= 0))


def fault_logit(logits: Float[Array, "n classes"]) -> Float[Array, " n"]:
    """The log odds of any fault against the normal class."""
    return jax.nn.logsumexp(logits[:, 1:], axis=1) - logits[:, 0]
