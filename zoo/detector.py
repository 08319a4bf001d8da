"""The protocol that every detector follows, with the types of its batches and verdicts."""

import enum
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

State = PyTree[Array]
"""A pytree of arrays. Its structure, shapes and dtypes are the same after every `update`."""


class Decision(enum.IntEnum):
    """The decision on one sample. scores.csv has these names in lower case.

    Attributes:
      LEARNING: The detector has seen too little data to decide.
      REVIEW: The sample is neither clearly normal nor clearly anomalous, or could not be scored.
      NORMAL: No alarm.
      ANOMALOUS: An alarm.
    """

    LEARNING = -2
    REVIEW = -1
    NORMAL = 0
    ANOMALOUS = 1


MAX_QUIET_ROWS = 5
"""Alarms with at most this many other samples between them are one episode."""


class SignalKind(enum.IntEnum):
    """What a column of `Signals.values` holds, after preprocessing."""

    ANALOG = 0
    """A measurement, or an angle that stays near one direction or near another angle."""
    COUNTER = 1
    """The rate of a counter: its rise in one usual time step."""
    ANGLE = 2
    """Degrees that go all the way round, so that no value is unusual in itself."""
    STATE = 3
    """A flag, a state or a set point. It explains other signals, and has no limits of its own."""
    COMPUTED = 4
    """A linear formula of other columns. It cannot confirm that they are right."""


class Signals(NamedTuple):
    """A batch of consecutive rows of sensor readings.

    Attributes:
      values: Each reading minus its signal's first one, so that float32 holds the variation.
        NaN is missing.
      gaps: Seconds since the row before, NaN where unknown. None if the rows have no times.
      valid: False for padding, which a detector ignores. None means that all rows count.
      bounds: Physical low and high limits, centred like `values`. None, or infinite, for none.
      kinds: The `SignalKind` of each value. None means that all are analog.
      steps: The sensor's resolution, in the units of `values`. None, or 0, where it is unknown.
      time_of_day: The fraction of the day that has passed, from 0 to 1. None, or NaN, for unknown.
      peers: In a fleet, the median of the other assets' values at the same time. NaN is missing.
      excluded: True for a row that is scored but not learned, such as one during maintenance.

    Example:
      >>> import jax.numpy as jnp, zoo
      >>> zoo.Signals(jnp.zeros((100, 3)), gaps=jnp.full(100, 60.0)).values.shape
      (100, 3)
    """

    values: Float[Array, "rows signals"]
    gaps: Float[Array, " rows"] | None = None
    valid: Bool[Array, " rows"] | None = None
    bounds: Float[Array, "rows 2 signals"] | None = None
    kinds: Int[Array, "rows signals"] | None = None
    steps: Float[Array, "rows signals"] | None = None
    time_of_day: Float[Array, " rows"] | None = None
    peers: Float[Array, "rows signals"] | None = None
    excluded: Bool[Array, " rows"] | None = None


class Frames(NamedTuple):
    """A batch of images, in time order where they have times.

    Attributes:
      images: The pixels, after the model's preprocessing.
      valid: False for padding, which a detector ignores. None means that all images count.
      labels: 0 normal, 1 anomalous, -1 unknown.
      classes: The kind of fault, as an index into the model's class names; -1 unknown.
      gaps: Seconds since the frame before. NaN if no earlier frame belongs to its context.
      elapsed: Seconds since the operating day began; 0 marks its first frame.
    """

    images: Float[Array, "frames height width channels"]
    valid: Bool[Array, " frames"] | None = None
    labels: Int[Array, " frames"] | None = None
    classes: Int[Array, " frames"] | None = None
    gaps: Float[Array, " frames"] | None = None
    elapsed: Float[Array, " frames"] | None = None


class SignalVerdict(NamedTuple):
    """The score of each row of `Signals`, with the reasons. All but the score may be None.

    Attributes:
      score: Higher is more anomalous.
      decision: A `Decision`, from a detector with a rule of its own.
      root_cause: Index of the signal to blame, or -1.
      change_point: The row was learned as part of a new regime.
      sampling_anomaly: The gap before the row was unusual.
      flags: True exactly where the value is below `low` or above `high`.
      low: Lower limits, centred like the values. NaN where a signal was not judged.
      high: Upper limits.
      expected: What each signal should have read, centred like the values.
    """

    score: Float[Array, " rows"]
    decision: Int[Array, " rows"] | None = None
    root_cause: Int[Array, " rows"] | None = None
    change_point: Bool[Array, " rows"] | None = None
    sampling_anomaly: Bool[Array, " rows"] | None = None
    flags: Bool[Array, "rows signals"] | None = None
    low: Float[Array, "rows signals"] | None = None
    high: Float[Array, "rows signals"] | None = None
    expected: Float[Array, "rows signals"] | None = None


class Camera(enum.IntEnum):
    """The health of a fixed camera. scores.csv has these names in lower case.

    Attributes:
      WORKING: The frame can be scored.
      BLACK: The frame shows nothing.
      FROZEN: The camera repeats one frame.
    """

    WORKING = 0
    BLACK = 1
    FROZEN = 2


class FrameVerdict(NamedTuple):
    """The score of each image of `Frames`, with the reasons. All but the score may be None.

    Attributes:
      score: Higher is more anomalous.
      decision: A `Decision`, from a detector with a rule of its own.
      likely_class: The kind of fault, as an index into the model's class names.
      expected: What a normal frame would have looked like, scaled like the images.
      heat: Where the anomaly is, on any grid over the image. Normal frames stay below about 1.
      camera: A `Camera`.
    """

    score: Float[Array, " frames"]
    decision: Int[Array, " frames"] | None = None
    likely_class: Int[Array, " frames"] | None = None
    expected: Float[Array, "frames height width"] | None = None
    heat: Float[Array, "frames rows columns"] | None = None
    camera: Int[Array, " frames"] | None = None


Batch = Signals | Frames
"""The input of a detector's methods."""

Verdict = SignalVerdict | FrameVerdict
"""The scores of a batch, with decisions and reasons."""

StateT = TypeVar("StateT")
BatchT = TypeVar("BatchT", contravariant=True)


@runtime_checkable
class Detector(Protocol[StateT, BatchT]):
    """The protocol of every detector: a frozen dataclass of settings with three pure methods.

    Do not inherit from it: any class with these members is a detector. `init`, `update` and
    `score` must work under `jax.jit`, and under `jax.vmap` for a fleet. `check_detector` tests it.

    Attributes:
      batch_type: `Signals` or `Frames`.

    Example:
      >>> import jax, zoo
      >>> rows = zoo.Signals(jax.random.normal(jax.random.key(0), (500, 3)))
      >>> detector = zoo.AID()
      >>> state = detector.init(jax.random.key(1), rows)
      >>> state, info = jax.jit(detector.update)(state, rows)
      >>> jax.jit(detector.score)(state, rows).shape
      (500,)
    """

    batch_type: ClassVar[type]

    def __hash__(self) -> int: ...

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """Returns the detector with its paper's settings, changed by those in `settings`."""

    def init(self, key: PRNGKeyArray, example: BatchT) -> StateT:
        """Creates the untrained state.

        Args:
          key: A random key.
          example: A batch with the number of signals, or the size of image, of later batches.

        Returns:
          A pytree of arrays, whose structure, shapes and dtypes `update` keeps.
        """

    def update(self, state: StateT, batch: BatchT) -> tuple[StateT, PyTree]:
        """Learns from a batch.

        Args:
          state: The detector's state.
          batch: Samples, oldest first. Those whose `valid` is False must have no effect.

        Returns:
          The new state, and any pytree of diagnostics, such as a loss.
        """

    def score(self, state: StateT, batch: BatchT) -> Float[Array, " samples"]:
        """Scores a batch without changing anything.

        Args:
          state: The detector's state.
          batch: Samples, oldest first.

        Returns:
          One float for each sample, higher for more anomalous. A score may depend on earlier
          samples, but not on later ones, the batch size or the padding.
        """
