"""Protocols for what a detector may do beyond `init`, `update` and `score`.

`Online`, `Trainable`, `Finishing` and `Explaining` each choose a code path in `fit`, `score` and
`watch`. The classes after them only document optional methods, and let users test for one: the
library calls those methods through `zoo.hooks`, which has their defaults.
"""

from collections.abc import Iterable
from typing import Literal, NamedTuple, Protocol, runtime_checkable

from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt8

from zoo.detector import BatchT, Frames, State, Verdict


@runtime_checkable
class Online(Protocol[BatchT]):
    """A detector that learns sample by sample, and decides by a rule of its own.

    Only such a detector learns during `watch`. Its `update` returns, as diagnostics, the verdict
    on each sample from just before that sample was learned. A verdict is a `SignalVerdict`, a
    `FrameVerdict`, or another NamedTuple with `score` and `decision`.
    """

    def judge(self, state: State, batch: BatchT) -> tuple[State, Verdict]:
        """Scores a batch without learning from it.

        Args:
          state: The detector's state.
          batch: Consecutive samples, oldest first.

        Returns:
          The state for the next batch, and each sample's score and decision.
        """


class Plan(NamedTuple):
    """The schedule and the batches that a `Trainable` detector asks of the training loop.

    Attributes:
      steps: The number of calls of `update`, unless `epochs` or a time budget allow fewer.
      batch_size: The number of samples in each step.
      epochs: The maximum number of passes over the data, or None for no limit.
      fault_share: The minimum fraction of faults, and of normal samples, in a batch. None means
        that the detector learns from normal samples alone, and needs no labels.
      run: A batch is made of sequences of this many consecutive samples.
      warm_up: The fraction of the schedule during which validation is ignored.
      finishing: The cost of `Finishing.finish` in epochs, for which a time budget leaves room.
    """

    steps: int
    batch_size: int
    epochs: float | None = None
    fault_share: float | None = None
    run: int = 1
    warm_up: float = 0.0
    finishing: float = 0.0


@runtime_checkable
class Trainable(Protocol):
    """A detector that learns by many steps on a schedule, such as a neural network.

    `fit` runs the training loop for it, with validation, early stopping and checkpoints. Other
    detectors get one pass over the data. The diagnostics of its `update` must have a `loss`.
    """

    def plan(self) -> Plan:
        """Returns the training schedule, which may depend only on the settings."""

    def paced(self, state: State, progress: Float[Array, ""]) -> State:
        """Moves the learning rate schedule, which the training loop does before each step.

        Args:
          state: The detector's state.
          progress: The fraction of the schedule that is done, from 0 to 1.

        Returns:
          The state for the next `update`.
        """


@runtime_checkable
class Finishing(Protocol[BatchT]):
    """A detector that needs a last pass over the data, as to build a neighbour bank.

    If the detector is also `Online`, `fit` gives it the whole history through `finish`.
    """

    def finish(self, state: State, learned: Iterable[BatchT], held_out: Iterable[BatchT]) -> State:
        """Completes training. It is called outside `jax.jit`, after the last `update`.

        Args:
          state: The detector's state.
          learned: Batches of the training data, in order.
          held_out: Batches of normal validation data, in order. There may be none.

        Returns:
          The state that scores.
        """


@runtime_checkable
class Explaining(Protocol[BatchT]):
    """A detector that gives reasons with its scores, such as a root cause or a heat map."""

    def explain(self, state: State, batch: BatchT) -> tuple[State, Verdict]:
        """Scores a batch without learning from it, and gives the reasons.

        Args:
          state: The detector's state.
          batch: `Signals` or `Frames`.

        Returns:
          The state for the next batch, and a `SignalVerdict` or a `FrameVerdict`.
        """


@runtime_checkable
class Sequential(Protocol[BatchT]):
    """A detector whose scores depend on earlier samples, which its state carries along."""

    def advance(self, state: State, batch: BatchT) -> State:
        """Returns the state that scores the samples after `batch`, without learning from it."""


@runtime_checkable
class Growing(Protocol):
    """A detector whose state may need to grow, as when a window is given as a duration."""

    def make_room(self, state: State, samples: int) -> State:
        """Returns a state that can learn `samples` more samples. Call it outside `jax.jit`."""


@runtime_checkable
class Timed(Protocol):
    """A detector that, with some settings, cannot work on data without times."""

    def why_times_are_needed(self) -> str | None:
        """Returns the end of an error message that names the setting and the remedy, or None."""


@runtime_checkable
class Fusible(Protocol):
    """A detector whose `update` may be compiled as one CPU kernel, which is much faster."""

    def fits_one_kernel(self, state: State) -> bool:
        """Returns whether the arrays are small, and `update` has no scatter or library call."""


class Intake(NamedTuple):
    """The preprocessing of images that a detector asks for, through `intake()`.

    Attributes:
      size: The height and width to resize to. None keeps the shape of the training images.
      most_pixels: Without a `size`, larger images are shrunk to about this many pixels.
      multiple: Without a `size`, both sides are rounded to a multiple of this.
      scaling: "none" keeps the file's values. "global" standardises all images alike, and "site"
        each site's, so that both keep an image's level. "range" first scales each image to its
        own range, in 8 bits, and then standardises each site's. "bytes" gives whole
        numbers from 0 to 255, resized in integer arithmetic; 8-bit images keep their values.
      fixed_camera: Whether all frames show one scene, and so must have one size. If False, the
        images of one `group` are views of one object, and get one decision.
    """

    size: tuple[int, int] | None = None
    most_pixels: int = 4096
    multiple: int = 1
    scaling: Literal["none", "global", "site", "range", "bytes"] = "global"
    fixed_camera: bool = False


@runtime_checkable
class Imaging(Protocol):
    """A detector that chooses how its images are resized and scaled. The default is `Intake()`."""

    def intake(self) -> Intake:
        """Returns the preprocessing, which may depend only on the settings."""


@runtime_checkable
class Pretrained(Protocol):
    """A detector that can start from pretrained weights."""

    def load_weights(self, state: State) -> State:
        """Returns the result of `init` with those weights. It runs outside `jax.jit`."""


@runtime_checkable
class Thresholding(Protocol):
    """A detector with a natural threshold, so that `fit` need not calibrate one."""

    def own_threshold(self, state: State) -> float:
        """Returns the score above which a sample is anomalous."""


@runtime_checkable
class Comparing(Protocol):
    """A detector that can show the training images that are most like a given one."""

    def similar(
        self, state: State, batch: Frames
    ) -> tuple[UInt8[Array, "frames examples height width"], Int[Array, "frames examples"]]:
        """Returns thumbnails of the nearest training images, nearest first, and their classes."""


@runtime_checkable
class Sampling(Sequential[Frames], Protocol):
    """A generative detector, from which `synthesise` can draw new frames."""

    def sample(
        self, state: State, key: PRNGKeyArray, batch: Frames
    ) -> Float[Array, "frames height width 1"]:
        """Draws a frame in place of each one of `batch`, given its time and the frames before."""
