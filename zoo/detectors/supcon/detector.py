"""The contrastive loss, and the detector that joins the network to its bank of neighbours."""

import collections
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
from zoo.detectors.supcon.supervised import SupervisedDetector, average_normal, normalise
from zoo.errors import InputError
from zoo.nets import views
from zoo.nets.batches import complete_batch
from zoo.nets.descent import Scalar, TrainState, masked_mean
from zoo.settings import require
from zoo.utils import devices

_MAX_EXEMPLARS_PER_CLASS = 1000
_THUMBNAIL_SIDE = 40
_SIMILAR_IMAGES = 3


class Exemplars(NamedTuple):
    """Training images that a report can show beside a new one.

    Attributes:
      points: Their embeddings.
      thumbnails: The images, at most 40 pixels on a side, each scaled from 0 to 255.
      classes: 0 for normal, and else the kind of fault. -1 is unlabelled.
    """

    points: Float[Array, "examples d"]
    thumbnails: UInt8[Array, "examples height width"]
    classes: Int[Array, " examples"]


class SupConState(NamedTuple):
    """SupCon's state. The bank and the exemplars are empty until `finish`.

    Attributes:
      train_state: The network's weights and the optimiser's state.
      bank: The labelled embeddings that vote.
      exemplars: The training images that `similar` chooses from.
    """

    train_state: TrainState
    bank: banks.Bank
    exemplars: Exemplars

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each field that is saved under another name."""
        return {"train_state": "learning", "exemplars": "album"}


def contrastive_loss(
    embeddings: Float[Array, "n d"], labels: Int[Array, " n"], temperature: float
) -> Scalar:
    """Returns the loss in the docstring of `SupCon`, which is the paper's equation 4.

    Samples labelled -1 are left out. Without a normal sample the loss is 0.
    """
    logits = embeddings @ average_normal(embeddings, labels) / temperature
    total = jax.nn.logsumexp(jnp.where(labels >= 0, logits, -1e4))
    return masked_mean(total - logits, labels == 0)


@dataclasses.dataclass(frozen=True)
class SupCon(SupervisedDetector):
    """Finds faulty PV modules in infrared images, after learning from labelled examples.

    A ResNet maps each image to a unit vector z. With m the mean of a batch's normal vectors, the
    loss pulls the normal ones towards m and pushes the faults away:

        loss = mean over normal i of -log(exp(z(i).m / t) / sum over all j of exp(z(j).m / t))

    A new image's score is the share of faults among its k nearest training images, with ties broken
    by distance.

    Attributes:
      backbone: "small" is three residual blocks at the images' resolution. The others are the
        standard ImageNet networks.
      widths: The channels of the small backbone's stem and of each of its blocks.
      pretrained: "timm/resnet18.a1_in1k", "timm/resnet50.a1_in1k", or a .safetensors file of such
        weights, to start from. It also chooses the backbone.
      size: The height and width to resize images to. With None, the small backbone keeps their
        aspect ratio in at most 1,600 pixels, and the others take 64 by 64.
      absolute: Whether the network also sees how warm an image is among those of its site.
      augment: "default" flips, shifts and jitters each image. "paper" flips and rotates each batch
        as a whole. "none" does neither.
      average_flips: Score the mean embedding of four flips.
      fault_share: The least share of faults, and of normal images, in a batch. 0 samples the data
        as it is.
      class_weight: The weight of an added cross-entropy loss on the kinds of fault.
      optimiser: "muon" for the convolutions with AdamW for the rest, or "sgd" with momentum 0.9.
      learning_rate: The rate at the top of the cosine schedule.
      weight_decay: As the optimiser defines it.
      batch_size: Images in a step.
      steps: The greatest number of gradient steps.
      epochs: The greatest number of passes over the data. None sets no limit.
      bfloat16: Train a large backbone with bfloat16 products, if this CPU has them.
      temperature: The t above.
      k: The number of neighbours that vote.
      shrink_k: Use no more neighbours than the smaller class has images, so that it can win a vote.
      delta: A greater share of faults among the neighbours is an alarm.
      bank_size: Compress the bank to this many k-means centres. None keeps every embedding.

    Example:
      >>> import jax, zoo
      >>> detector = zoo.SupCon(widths=(4, 8))
      >>> images = jax.random.normal(jax.random.key(0), (6, 8, 8, 1))
      >>> batch = zoo.Frames(images, labels=jax.numpy.arange(6) % 2)
      >>> state, info = jax.jit(detector.update)(detector.init(jax.random.key(1), batch), batch)
      >>> state = detector.finish(state, [batch], [])
      >>> jax.jit(detector.score)(state, batch).shape
      (6,)

    Reference:
      Bommes and others, Anomaly Detection in IR Images of PV Modules using Supervised Contrastive
      Learning.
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
        """Returns the published method, with `settings` in place of the published ones.

        It trains a ResNet-34 at 64 by 64 for 110,000 steps of SGD, and has k = 100 and delta = 0.1.
        It departs from the paper in these ways:

        - Ties between equal votes are broken by distance. This changes no decision at `delta`.
        - It trains in float32, with bfloat16 products if the CPU has them, not in 16 bits.
        - Batch norm's running variance is the biased estimate, where PyTorch's is unbiased.
        - `fit` chooses the weights by validation on the training plant. The paper reports those
          with the best AUROC on the target plant.
        - Images are not rotated so that the junction box is at the top. That is left to the user.

        The defaults depart further: a small network that also sees an image's level and contrast,
        a quarter of faults in each batch, a cross-entropy term, Muon, other augmentation, averaged
        flips, a k that shrinks, and delta = 0.3.
        """
        return super().paper(**{"shrink_k": False, "delta": 0.1, **settings})

    @functools.partial(jax.jit, static_argnums=0)
    def init(self, key: PRNGKeyArray, example: Frames) -> SupConState:
        """Returns a state with random weights and an empty bank, for images like `example`."""
        bank = banks.make_empty(self.head[-1])
        thumbnails = _make_thumbnails(jnp.zeros((1, *example.images.shape[1:3], 1)))[:0]
        exemplars = Exemplars(bank.normal.points, thumbnails, bank.normal.classes)
        return SupConState(self._init_train_state(key, example), bank, exemplars)

    def score(self, state: SupConState, batch: Frames) -> Float[Array, " frames"]:
        """Returns scores from 0 to 1. Before `finish`, they are distances to the normal mean."""
        return self.explain(state, batch)[1].score

    def embed(self, state: SupConState, batch: Frames) -> Float[Array, "frames 128"]:
        """Returns each image's embedding, a vector of unit length."""
        return self._predict(state.train_state, batch)[0]

    def explain(self, state: SupConState, batch: Frames) -> tuple[SupConState, FrameVerdict]:
        """Returns the state, and the scores with the kind that the nearest faults have."""
        embeddings = self.embed(state, batch)
        if not len(state.bank.faulty.points):
            centre = normalise(state.train_state.statistics.centre)
            return state, FrameVerdict((1 - embeddings @ centre) / 2)
        score, likely = banks.vote(state.bank, embeddings, self.k)
        return state, FrameVerdict(score, likely_class=likely)

    def finish(
        self, state: SupConState, learned: Iterable[Frames], held_out: Iterable[Frames]
    ) -> SupConState:
        """Builds the bank and the exemplars with the present weights.

        Args:
          state: The state after the last gradient step.
          learned: Batches of the training images. Unlabelled ones are left out.
          held_out: Not used.

        Raises:
          InputError: There are no normal images, or no faults.
        """
        points, classes, exemplars = [], [], []
        counts: collections.Counter[int] = collections.Counter()
        for batch in learned:
            embeddings, thumbnails, kinds = map(np.asarray, self._make_exemplars(state, batch))
            points.append(embeddings[kinds >= 0])
            classes.append(kinds[kinds >= 0])
            for row in np.flatnonzero(kinds >= 0):
                counts[kinds[row]] += 1
                if counts[kinds[row]] <= _MAX_EXEMPLARS_PER_CLASS:
                    exemplars.append((embeddings[row], thumbnails[row].copy(), kinds[row]))
        normal, total = counts[0], counts.total()
        if normal in (0, total):
            raise InputError("the bank needs both normal images and faults: label some of each")
        voters = min(self.k, min(normal, total - normal) if self.shrink_k else total)
        key = state.train_state.key
        bank = banks.build(key, np.vstack(points), np.hstack(classes), voters, self.bank_size)
        columns = (jnp.asarray(np.stack(column)) for column in zip(*exemplars, strict=True))
        return state._replace(bank=bank, exemplars=Exemplars(*columns))

    def spread(self, state: SupConState, over: Mesh) -> SupConState:
        """Returns the state on a mesh. Each device has the whole network, and part of the bank."""
        train_state, exemplars = devices.replicate((state.train_state, state.exemplars), over)
        return SupConState(train_state, banks.shard(state.bank, over), exemplars)

    def gathered(self, state: SupConState) -> SupConState:
        """Returns the state without the entries that `spread` padded the bank with."""
        return state._replace(bank=banks.remove_padding(state.bank))

    def own_threshold(self, state: SupConState) -> float:
        """Returns the score between the most faulty votes that `delta` allows, and one more."""
        voters = int(state.bank.voters)
        return (math.floor(self.delta * voters + 1e-9) + 1) / (voters + 1)

    def similar(
        self, state: SupConState, batch: Frames
    ) -> tuple[UInt8[Array, "frames examples height width"], Int[Array, "frames examples"]]:
        """Returns the thumbnails and classes of the three nearest exemplars, the nearest first.

        The exemplars are the first 1,000 training images of each class.
        """
        points, thumbnails, classes = state.exemplars
        _, rows = find_nearest(self.embed(state, batch), points, min(_SIMILAR_IMAGES, len(points)))
        return thumbnails[rows], classes[rows]

    def _compute_loss(self, embeddings: Array, logits: Array, labels: Int[Array, " n"]) -> Scalar:
        return contrastive_loss(embeddings, labels, self.temperature)

    @functools.partial(jax.jit, static_argnums=0)
    def _make_exemplars(self, state: SupConState, batch: Frames) -> Exemplars:
        frames = complete_batch(batch)
        classes = jnp.where(frames.labels == 1, jnp.maximum(frames.classes, 1), frames.labels)
        return Exemplars(self.embed(state, batch), _make_thumbnails(frames.images), classes)


def _make_thumbnails(images: Float[Array, "n h w 1"]) -> UInt8[Array, "n height width"]:
    count, *sides, _ = images.shape
    factor = min(1, _THUMBNAIL_SIDE / max(sides))
    shape = (count, *(max(1, round(factor * side)) for side in sides), 1)
    small = jax.image.resize(images, shape, "linear")
    return jnp.round(255 * views.min_max_scale(small)[..., 0]).astype(jnp.uint8)
