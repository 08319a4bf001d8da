"""What a detector may be able to do beyond the protocol. Shared code asks for these, not names."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt8

from zoo.detector import Frames, State


@runtime_checkable
class Sequential(Protocol):
    """The ability to score a long series in pieces, where earlier samples matter."""

    def advance(self, state: State, batch: Any) -> State:
        """The state that scores what follows `batch`. It has learned nothing from it."""


@runtime_checkable
class Online(Protocol):
    """The ability to decide by a rule of one's own, sample by sample.

    The diagnostics of such a detector's `update` are the verdict on each sample, given just
    before it was learned: a NamedTuple with at least `score` and `decision`.
    """

    def judge(self, state: State, batch: Any) -> tuple[State, Any]:
        """The verdict without the learning, and the state that `advance` would give."""


@runtime_checkable
class Growing(Protocol):
    """The ability to enlarge a state whose size depends on how fast samples come."""

    def make_room(self, state: State, samples: int) -> State:
        """A state that can learn so many more samples. Call it outside `jax.jit`."""


@runtime_checkable
class Timed(Protocol):
    """The ability to use the samples' times."""

    def why_times_are_needed(self) -> str | None:
        """The setting that cannot work without times, and its remedy; None if there is none."""


@runtime_checkable
class Fusible(Protocol):
    """The ability to run `update` as one CPU kernel, which takes a fraction of the time."""

    def fits_one_kernel(self, state: State) -> bool:
        """Whether the arrays are small, and `update` neither scatters nor calls a library."""


class Intake(NamedTuple):
    """How images are prepared for a detector.

    Attributes:
      size: Height and width. None keeps the shape of the training images.
      most_pixels: Without a `size`, larger images are shrunk to about so many pixels.
      multiple: Without a `size`, both sides are rounded to a multiple of this.
      scaling: "none" keeps the file's values. "global" standardises all images alike, and "site"
        each site's, so that both keep an image's level. "range" first scales each image to its
        own range, in 8 bits, and then standardises each site's. "bytes" gives whole
        numbers from 0 to 255, resized in integer arithmetic; 8-bit images keep their values.
      fixed_camera: All frames show one scene, so they must have one size. Otherwise the images of
        one `group` are views of one thing, and are judged together.
    """

    size: tuple[int, int] | None = None
    most_pixels: int = 4096
    multiple: int = 1
    scaling: Literal["none", "global", "site", "range", "bytes"] = "global"
    fixed_camera: bool = False


@runtime_checkable
class Imaging(Protocol):
    """The ability to say how one's images are prepared. Without it, `Intake()` holds."""

    def intake(self) -> Intake:
        """It depends on the settings alone."""


class Plan(NamedTuple):
    """What the training loop is to feed `update`.

    Attributes:
      steps: The length of the schedule, unless `epochs` or a time budget make it shorter.
      batch_size: Samples in each step.
      epochs: The most passes over the data; None for no limit.
      fault_share: The least share of faults, and of normal samples, in a batch. None means that
        the detector learns from normal samples alone, and needs no labels.
      run: A batch consists of runs of so many consecutive samples.
      warm_up: The share of the schedule before which validation says nothing.
      finishing: What `Finishing.finish` costs, in passes of training over the data.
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
    """The ability to learn by many steps on a schedule. The diagnostics then have a `loss`."""

    def plan(self) -> Plan:
        """It depends on the settings alone."""

    def paced(self, state: State, progress: Float[Array, ""]) -> State:
        """The state with its schedule moved to `progress`, from 0 to 1."""


@runtime_checkable
class Pretrained(Protocol):
    """The ability to start from weights that were learned elsewhere."""

    def load_weights(self, state: State) -> State:
        """The result of `init`, with those weights. It may download: call it outside `jax.jit`."""


@runtime_checkable
class Finishing(Protocol):
    """The ability to build what needs the final weights, such as a neighbour bank."""

    def finish(self, state: State, learned: Iterable[Any], held_out: Iterable[Any]) -> State:
        """Takes batches of the data, in order. Call it outside `jax.jit`, after the last step."""


@runtime_checkable
class Thresholding(Protocol):
    """The ability to give a threshold of one's own, so that `fit` need not calibrate one."""

    def own_threshold(self, state: State) -> float:
        """A higher score is an alarm."""


@runtime_checkable
class Explaining(Protocol):
    """The ability to say more of a sample than its score."""

    def explain(self, state: State, batch: Any) -> tuple[State, Any]:
        """Scores a batch and gives the reasons.

        Args:
          state: The detector's state.
          batch: `Signals` or `Frames`.

        Returns:
          The state for the next batch, and a `SignalVerdict` or a `FrameVerdict`.
        """


@runtime_checkable
class Comparing(Protocol):
    """The ability to show the training images that are most like a given one."""

    def similar(
        self, state: State, batch: Frames
    ) -> tuple[UInt8[Array, "frames examples height width"], Int[Array, "frames examples"]]:
        """Thumbnails, the nearest first, and their classes."""


@runtime_checkable
class Sampling(Sequential, Protocol):
    """The ability to draw new frames."""

    def sample(
        self, state: State, key: PRNGKeyArray, batch: Frames
    ) -> Float[Array, "frames height width 1"]:
        """A draw in the place of each frame of `batch`, from its time and the frames before it."""
