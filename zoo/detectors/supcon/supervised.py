"""The settings, the network and the training step of detectors that learn from labelled faults."""

import abc
import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from zoo.abilities import Intake, Plan
from zoo.detector import Frames, State
from zoo.errors import InputError
from zoo.nets import descent, views
from zoo.nets.batches import complete_batch
from zoo.nets.descent import Scalar, StepInfo, TrainState
from zoo.nets.layers import Maps, Valid, cpu_has_bfloat16, safe_max
from zoo.nets.pretrained import identify_architecture, load_variables
from zoo.nets.resnet import ARCHITECTURES, ResNet
from zoo.settings import require

_MAX_CLASSES = 32  # Rarer kinds of fault share the last output.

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
    """What training measures without a gradient.

    Attributes:
      network: The network's `batch_stats` collection.
      centre: A running mean of the normal embeddings. It is empty without a head.
    """

    network: PyTree
    centre: Float[Array, " d"]


class _Network(nn.Module):
    """Maps images to embeddings of unit length, and to class logits.

    Attributes:
      backbone: Gives the feature map.
      head: The widths of the dense layers from the pooled features to the embedding.
      pool_max: Pool the maximum as well as the mean, which would dilute one hot cell.
    """

    backbone: ResNet
    head: tuple[int, ...]
    pool_max: bool

    @nn.compact
    def __call__(self, images: Maps, valid: Valid, train: bool) -> tuple[Array, Array]:
        maps = self.backbone(images, valid, train)
        features = maps.mean((1, 2))
        if self.pool_max:
            features = jnp.c_[features, safe_max(maps.reshape(len(maps), -1, maps.shape[3]), 1)]
        embedding = features
        for layer, width in enumerate(self.head):
            embedding = nn.Dense(width)(nn.relu(embedding) if layer else embedding)
        return normalise(embedding), nn.Dense(_MAX_CLASSES, name="classes")(features)


def normalise(vectors: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
    """Scales vectors to unit length. A zero vector stays zero, with a finite gradient."""
    return vectors * jax.lax.rsqrt(jnp.square(vectors).sum(-1, keepdims=True) + 1e-12)


def average_normal(embeddings: Float[Array, "n d"], labels: Int[Array, " n"]) -> Float[Array, " d"]:
    """Returns the mean of the embeddings that are labelled 0, or zeros if there are none."""
    return jax.vmap(descent.masked_mean, (1, None))(embeddings, labels == 0)


@dataclasses.dataclass(frozen=True)
class SupervisedDetector(abc.ABC):
    """A ResNet that learns from labelled images. `zoo.SupCon` describes the settings.

    A subclass adds the loss and the score. Its state is a NamedTuple with a field `train_state`.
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
    """The widths of the projection head's dense layers."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "widths", tuple(self.widths))
        if self.pretrained and self.backbone == "small":
            object.__setattr__(self, "backbone", identify_architecture(self.pretrained))
        require(self, "backbone", self.backbone in ("small", *ARCHITECTURES), "a known ResNet")
        require(self, "augment", self.augment in ("default", "paper", "none"), "a known kind")
        require(self, "optimiser", self.optimiser in ("muon", "sgd"), "muon or sgd")
        require(self, "widths", len(self.widths) > 1 and min(self.widths) > 0, "two or more")
        if self.size is not None:
            object.__setattr__(self, "size", size := tuple(self.size))
            is_size = len(size) == 2 and min(size) >= 4
            require(self, "size", is_size, "a height and a width of 4 or more")
        require(self, "fault_share", 0 <= self.fault_share <= 0.5, "a share from 0 to 0.5")
        require(self, "batch_size", self.batch_size >= 2, "2 or more")
        require(self, "epochs", self.epochs is None or self.epochs > 0, "a positive number")
        for name in ("learning_rate", "steps"):
            require(self, name, getattr(self, name) > 0, "a positive number")
        for name in ("class_weight", "weight_decay"):
            require(self, name, getattr(self, name) >= 0, "0 or more")

    @abc.abstractmethod
    def _compute_loss(self, embeddings: Array, logits: Array, labels: Int[Array, " n"]) -> Scalar:
        """Returns a batch's loss, to which `update` adds the cross-entropy on kinds of fault."""

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Returns the detector with the paper's training: see `zoo.SupCon.paper`."""
        return cls(**{**_PAPER, **settings})

    def intake(self) -> Intake:
        """Asks for images scaled by site, and larger ones if an ImageNet stem will shrink them."""
        size = self.size or (None if self.backbone == "small" else (64, 64))
        scaling: Literal["site", "range"] = "site" if self.absolute else "range"
        return Intake((size[0], size[1]) if size else None, most_pixels=1600, scaling=scaling)

    def plan(self) -> Plan:
        """Asks for labelled batches, with at least `fault_share` of each class."""
        passes = (4 if self.average_flips else 1) / 3
        return Plan(self.steps, self.batch_size, self.epochs, self.fault_share, finishing=passes)

    def paced(self, state: State, progress: Float[Array, ""]) -> State:
        """Returns the state with its training schedule moved to `progress`, from 0 to 1."""
        return state._replace(train_state=state.train_state._replace(progress=progress))

    def load_weights(self, state: State) -> State:
        """Returns the state with the `pretrained` weights, if there are any, in its backbone.

        Raises:
          InputError: The weights cannot be fetched or read, or do not fit the backbone.
        """
        if self.pretrained is None:
            return state
        loaded, old = load_variables(self.pretrained), state.train_state
        shapes = [jax.tree.map(jnp.shape, p) for p in (loaded["params"], old.params["backbone"])]
        if shapes[0] != shapes[1]:
            raise InputError(f"{self.pretrained} is no {self.backbone}: set backbone to match")
        params = {**old.params, "backbone": loaded["params"]}
        statistics = old.statistics._replace(network={"backbone": loaded["batch_stats"]})
        return state._replace(train_state=old._replace(params=params, statistics=statistics))

    def update(self, state: State, batch: Frames) -> tuple[State, StepInfo]:
        """Takes one gradient step on the labelled images, and changes only `state.train_state`.

        Returns:
          The new state, and the loss.
        """
        frames, train_state = complete_batch(batch), state.train_state
        is_labelled = frames.labels >= 0

        def objective(params: PyTree, key: PRNGKeyArray) -> tuple[Scalar, _Statistics]:
            images = frames.images
            if self.augment == "paper":
                images = views.flip_and_rotate(key, images)
            elif self.augment == "default":
                images = views.jitter(key, images, max_shift=2, level_std=0.1)
            batch_stats, centre = train_state.statistics
            variables = {"params": params, "batch_stats": batch_stats}
            (embeddings, logits), changed = self._make_network(train=True).apply(
                variables, self._to_input(images), is_labelled, True, mutable="batch_stats"
            )
            loss = self._compute_loss(embeddings, logits, frames.labels)
            if self.class_weight:
                classes = jnp.clip(frames.classes, 0, _MAX_CLASSES - 1)
                losses = optax.softmax_cross_entropy_with_integer_labels(logits, classes)
                has_class = is_labelled & (frames.classes >= 0)
                loss += self.class_weight * descent.masked_mean(losses, has_class)
            if self.head:
                centre = 0.9 * centre + 0.1 * average_normal(embeddings, frames.labels)
            return loss, _Statistics(changed["batch_stats"], centre)

        warmup = 0.0 if self.optimiser == "sgd" else 0.03
        scale = descent.learning_rate_scale(train_state.progress, warmup)
        train_state, info = descent.train_step(
            train_state, objective, self._make_optimiser(), scale, self.steps, is_labelled.any()
        )
        return state._replace(train_state=train_state), info

    def _make_network(self, train: bool = False) -> _Network:
        if self.backbone != "small":
            dtype = jnp.bfloat16 if train and self.bfloat16 and cpu_has_bfloat16() else jnp.float32
            return _Network(ARCHITECTURES[self.backbone].clone(dtype=dtype), self.head, False)
        blocks = (0, *[1] * (len(self.widths) - 1))
        return _Network(ResNet(blocks, self.widths, stem="small"), self.head, pool_max=True)

    def _make_optimiser(self) -> optax.GradientTransformation:
        if self.optimiser == "sgd":
            decay = optax.add_decayed_weights(self.weight_decay)
            return optax.chain(decay, optax.sgd(self.learning_rate, momentum=0.9))
        return descent.muon(self.learning_rate, self.weight_decay)

    def _to_input(self, images: Maps) -> Maps:
        return views.to_three_channels(images) if self.absolute else images

    def _init_train_state(self, key: PRNGKeyArray, example: Frames) -> TrainState:
        weights_key, step_key = jax.random.split(key)
        inputs = self._to_input(jnp.zeros((1, *example.images.shape[1:3], 1))), jnp.ones(1, bool)
        variables = descent.init_variables(self._make_network(), weights_key, *inputs, False)
        statistics = _Statistics(variables["batch_stats"], jnp.zeros(sum(self.head[-1:])))
        optimiser = self._make_optimiser()
        return descent.create_train_state(step_key, variables["params"], statistics, optimiser)

    def _predict(self, train_state: TrainState, batch: Frames) -> tuple[Array, Array]:
        """Returns embeddings of unit length, and the log probability of each class."""
        images = complete_batch(batch).images
        variables = {"params": train_state.params, "batch_stats": train_state.statistics.network}

        def run(view: Maps) -> PyTree:
            valid = jnp.ones(len(view), bool)
            return self._make_network().apply(variables, self._to_input(view), valid, False)

        if self.average_flips:
            embeddings, logits = (x.mean(0) for x in jax.lax.map(run, views.stack_flips(images)))
        else:
            embeddings, logits = run(images)
        return normalise(embeddings), jax.nn.log_softmax(logits)
