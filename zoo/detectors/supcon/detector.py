"""The contrastive loss, and the detector that joins the network to the bank."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt8

from kernels.neighbours import find_nearest
from zoo.detector import Frames, FrameVerdict
from zoo.detectors.supcon import bank as banks
from zoo.detectors.supcon.supervised import Supervised, normal_mean, unit_length
from zoo.errors import InputError
from zoo.nets import views
from zoo.nets.batches import completed
from zoo.nets.descent import StepInfo, TrainState, masked_mean
from zoo.settings import require
from zoo.utils import devices

_MOST_EXAMPLES_OF_A_CLASS = 1000
_THUMBNAIL_SIDE = 40
_SHOWN = 3


class Exemplars(NamedTuple):
    """Training images to show beside a new one."""

    points: Float[Array, "examples d"]
    thumbnails: UInt8[Array, "examples height width"]
    classes: Int[Array, " examples"]


class SupConState(NamedTuple):
    train_state: TrainState
    bank: banks.Bank
    album: Exemplars

    @staticmethod
    def saved_names() -> dict[str, str]:
        return {"train_state": "learning"}


def contrastive_loss(
    embeddings: Float[Array, "n d"], labels: Int[Array, " n"], temperature: float
) -> Float[Array, ""]:
    """The paper's equation 4, over the samples labelled 0 or 1. With no normal one it is 0."""
    normal = labels == 0
    logits = embeddings @ normal_mean(embeddings, labels) / temperature
    total = jax.nn.logsumexp(jnp.where(labels >= 0, logits, -1e4))
    return masked_mean(total - logits, normal)


@dataclasses.dataclass(frozen=True)
class SupCon(Supervised):
    """Finds faulty PV modules in infrared images, from labelled examples.

    A ResNet maps images to unit vectors z. With m the mean of a batch's normal ones, the loss is
    the mean over normal i of -log(exp(z_i.m / t) / sum_j exp(z_j.m / t)). A new image's score is
    the share of faults among its nearest training images, with ties broken by distance.

    Bommes and others, "Anomaly detection in IR images of PV modules using supervised contrastive
    learning". docs/supcon.md lists the settings of the network and its training.

    Attributes:
      temperature: The t above.
      k: Neighbours that vote.
      shrink_k: Use no more of them than the smaller class has images, so that it can win a vote.
      delta: A greater share of faults among them is an alarm.
      bank_size: Compress the bank to so many k-means centres. None keeps every embedding.

    Example:
      >>> import jax, zoo
      >>> detector = zoo.SupCon(widths=(4, 8))
      >>> images = jax.random.normal(jax.random.key(0), (6, 8, 8, 1))
      >>> batch = zoo.Frames(images, labels=jax.numpy.arange(6) % 2)
      >>> state, info = jax.jit(detector.update)(detector.init(jax.random.key(1), batch), batch)
      >>> state = detector.finish(state, [batch], [])
      >>> jax.jit(detector.score)(state, batch).shape
      (6,)
    """

    temperature: float = 0.1
    k: int = 100
    shrink_k: bool = True
    delta: float = 0.3
    bank_size: int | None = None

    head: ClassVar[tuple[int, ...]] = (512, 128)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "temperature", self.temperature > 0, "a positive number")
        require(self, "k", self.k >= 1, "1 or more")
        require(self, "delta", 0 <= self.delta < 1, "a share below 1")
        require(self, "bank_size", self.bank_size is None or self.bank_size >= 2, "2 or more")

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The published method: ResNet-34 at 64 by 64, 110,000 steps of SGD, and delta = 0.1."""
        return super().paper(**{"shrink_k": False, "delta": 0.1, **settings})

    @functools.partial(jax.jit, static_argnums=0)
    def init(self, key: PRNGKeyArray, example: Frames) -> SupConState:
        """Random weights, and an empty bank."""
        width = self.head[-1]
        thumbnails = _thumbnails(jnp.zeros((1, *example.images.shape[1:3], 1)))[:0]
        album = Exemplars(jnp.zeros((0, width)), thumbnails, jnp.zeros(0, jnp.int32))
        return SupConState(self._begin(key, example), banks.empty(width), album)

    def update(self, state: SupConState, batch: Frames) -> tuple[SupConState, StepInfo]:
        """One gradient step on the labelled images. It leaves the bank as it is."""

        def loss_of(embeddings: Array, _: Array, frames: Any) -> Array:
            return contrastive_loss(embeddings, frames.labels, self.temperature)

        train_state, info = self._step(state.train_state, batch, loss_of)
        return state._replace(train_state=train_state), info

    def score(self, state: SupConState, batch: Frames) -> Float[Array, " frames"]:
        """From 0 to 1. Until `finish` has built the bank, it is the distance to the normal mean."""
        return self.explain(state, batch)[1].score

    def embed(self, state: SupConState, batch: Frames) -> Float[Array, "frames 128"]:
        """Vectors of unit length."""
        return self._infer(state.train_state, batch)[0]

    def explain(self, state: SupConState, batch: Frames) -> tuple[SupConState, FrameVerdict]:
        """Names the kind of fault that the nearest faults have."""
        embeddings = self.embed(state, batch)
        if not len(state.bank.faulty.points):
            centre = unit_length(state.train_state.statistics.centre)
            return state, FrameVerdict((1 - embeddings @ centre) / 2)
        score, likely = banks.vote(state.bank, embeddings, self.k)
        return state, FrameVerdict(score, likely_class=likely)

    def finish(
        self, state: SupConState, learned: Iterable[Frames], held_out: Iterable[Frames]
    ) -> SupConState:
        """Builds the bank from the labelled images of `learned`, with the present weights."""
        points, classes, album = [], [], []
        shown: dict[int, int] = {}
        for batch in learned:
            embeddings, kinds, thumbnails = map(np.asarray, _survey(self, state, batch))
            points.append(embeddings[kinds >= 0])
            classes.append(kinds[kinds >= 0])
            for place in np.flatnonzero(kinds >= 0):
                shown[kinds[place]] = shown.get(kinds[place], 0) + 1
                if shown[kinds[place]] <= _MOST_EXAMPLES_OF_A_CLASS:
                    album.append((embeddings[place], thumbnails[place].copy(), kinds[place]))
        normal, total = shown.get(0, 0), sum(shown.values())
        if normal in (0, total):
            raise InputError("the bank needs both normal images and faults: label some of each")
        voters = min(self.k, min(normal, total - normal) if self.shrink_k else total)
        key = jax.random.wrap_key_data(state.train_state.seed, impl="threefry2x32")
        bank = banks.build(key, np.vstack(points), np.hstack(classes), voters, self.bank_size)
        columns = (jnp.asarray(np.stack(column)) for column in zip(*album, strict=True))
        return state._replace(bank=bank, album=Exemplars(*columns))

    def spread(self, state: SupConState, over: Mesh) -> SupConState:
        """Each device gets the whole network, and a part of the bank."""
        train_state, album = devices.replicate((state.train_state, state.album), over)
        return SupConState(train_state, banks.shard(state.bank, over), album)

    def gathered(self, state: SupConState) -> SupConState:
        """Takes out the entries that `spread` padded the bank with."""
        return state._replace(bank=banks.without_padding(state.bank))

    def own_threshold(self, state: SupConState) -> float:
        """The score between the most votes that `delta` allows, and one more."""
        voters = int(state.bank.voters)
        return (math.floor(self.delta * voters + 1e-9) + 1) / (voters + 1)

    def similar(
        self, state: SupConState, batch: Frames
    ) -> tuple[UInt8[Array, "frames examples height width"], Int[Array, "frames examples"]]:
        """The nearest of up to 1,000 training images of each class."""
        album = state.album
        rows = find_nearest(self.embed(state, batch), album.points, min(_SHOWN, len(album.points)))[
            1
        ]
        return album.thumbnails[rows], album.classes[rows]


@functools.partial(jax.jit, static_argnums=0)
def _survey(detector: SupCon, state: SupConState, batch: Frames) -> tuple[Array, Array, Array]:
    frames = completed(batch)
    kinds = jnp.where(frames.labels == 1, jnp.maximum(frames.classes, 1), frames.labels)
    return detector.embed(state, batch), kinds, _thumbnails(frames.images)


def _thumbnails(images: Float[Array, "n h w 1"]) -> UInt8[Array, "n height width"]:
    count, *sides, _ = images.shape
    shrink = min(1, _THUMBNAIL_SIDE / max(sides))
    shape = (count, *(max(1, round(shrink * side)) for side in sides), 1)
    small = jax.image.resize(images, shape, "linear")
    return jnp.round(255 * views.own_range(small)[..., 0]).astype(jnp.uint8)
