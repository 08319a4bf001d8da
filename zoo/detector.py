"""The protocol that every detector follows, its batches, and the further abilities it may have."""

import enum
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

State = Any
"""A pytree of arrays. Its structure, shapes and dtypes are the same after every `update`."""


class Decision(enum.IntEnum):
    """What is said of a sample. The names, in lower case, are those of scores.csv."""

    LEARNING = -2
    REVIEW = -1
    NORMAL = 0
    ANOMALOUS = 1


class Signals(NamedTuple):
    """A batch of consecutive rows of sensor readings.

    Attributes:
      values: Readings, centred so that float32 holds their variation. NaN is missing.
      gaps: Seconds since the row before, NaN where unknown. None if the rows have no times.
      valid: False for padding, which a detector passes over. None means that all rows count.
      bounds: Physical low and high limits, centred like `values`. None, or infinite, for none.
    """

    values: Float[Array, "rows signals"]
    gaps: Float[Array, " rows"] | None = None
    valid: Bool[Array, " rows"] | None = None
    bounds: Float[Array, "rows 2 signals"] | None = None


class Frames(NamedTuple):
    """A batch of images, in time order where they have times.

    Attributes:
      images: Pixels, after the model's preprocessing.
      valid: False for padding, which a detector passes over. None means that all images count.
      labels: 0 normal, 1 anomalous, -1 unknown.
      classes: The kind of fault, as an index into the model's class names; -1 unknown.
      gaps: Seconds since the frame before.
      elapsed: Seconds since the operating day began; 0 marks its first frame.
    """

    images: Float[Array, "frames height width channels"]
    valid: Bool[Array, " frames"] | None = None
    labels: Int[Array, " frames"] | None = None
    classes: Int[Array, " frames"] | None = None
    gaps: Float[Array, " frames"] | None = None
    elapsed: Float[Array, " frames"] | None = None


class SignalVerdict(NamedTuple):
    """What a detector says of each row of `Signals`.

    Attributes:
      score: Higher is more anomalous.
      decision: A `Decision`.
      root_cause: Index of the signal to blame, or -1.
      change_point: The row was learned as part of a new regime.
      sampling_anomaly: The gap before the row was unusual.
      flags: True exactly where the value is below `low` or above `high`.
      low: Lower limits, centred like the values. NaN where a signal was not judged.
      high: Upper limits.
    """

    score: Float[Array, " rows"]
    decision: Int[Array, " rows"]
    root_cause: Int[Array, " rows"]
    change_point: Bool[Array, " rows"]
    sampling_anomaly: Bool[Array, " rows"]
    flags: Bool[Array, "rows signals"]
    low: Float[Array, "rows signals"]
    high: Float[Array, "rows signals"]


@runtime_checkable
class Detector(Protocol):
    """A frozen, hashable dataclass of settings with three pure methods.

    All three work under `jax.jit`, and under `jax.vmap` for a fleet. `batch_type` is `Signals`
    or `Frames`.
    """

    batch_type: ClassVar[type]

    def __hash__(self) -> int: ...

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The published method with the published settings, but for those given."""

    def init(self, key: PRNGKeyArray, example: Any) -> State:
        """A state that has learned nothing, for batches like `example`."""

    def update(self, state: State, batch: Any) -> tuple[State, Any]:
        """Learns from `batch`. Returns the new state and diagnostics."""

    def score(self, state: State, batch: Any) -> Float[Array, " samples"]:
        """One float a sample, higher for more anomalous. It never depends on later samples."""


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
