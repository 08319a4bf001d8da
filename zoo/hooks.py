"""Calls a detector's optional methods, and supplies the default where it lacks one.

Shared code never tests for an optional method itself. The classes at the end of `zoo.abilities`
give the signatures of most of these methods.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt8

from zoo.abilities import Finishing, Intake, Online
from zoo.detector import Batch, Detector, Frames, Signals, SignalVerdict, State
from zoo.utils import devices


class SignalIntake(NamedTuple):
    """The optional fields of `Signals` that a detector asks for, through `signal_intake()`.

    Attributes:
      kinds: Counters become rates and angles are unwrapped, and `kinds` and `steps` are filled in.
      time_of_day: Each row's clock time is given as a fraction of the day.
      peers: In a fleet, each row comes with the other assets' median at that time.
    """

    kinds: bool = False
    time_of_day: bool = False
    peers: bool = False


PLAIN_INTAKE = SignalIntake()


def get_signal_intake(detector: Detector) -> SignalIntake:
    """Returns how the detector's rows are prepared. By default they are only centred."""
    method = getattr(detector, "signal_intake", None)
    return SignalIntake(*method()) if method else PLAIN_INTAKE


def get_image_intake(detector: Detector) -> Intake:
    """Returns how the detector's images are prepared: its `intake()`, or else `Intake()`."""
    return getattr(detector, "intake", Intake)()


def explain_need_for_times(detector: Detector) -> str | None:
    """Returns the setting that cannot work without times, and its remedy. The default is None."""
    method = getattr(detector, "why_times_are_needed", None)
    return method() if method else None


def advance(detector: Detector, state: State, batch: Batch) -> State:
    """Returns the state that scores what follows `batch`. By default it is the same state."""
    method = getattr(detector, "advance", None)
    return method(state, batch) if method else state


def load_weights(detector: Detector, state: State) -> State:
    """Returns the result of `init` with pretrained weights, if the detector has any."""
    method = getattr(detector, "load_weights", None)
    return method(state) if method else state


def get_own_threshold(detector: Detector, state: State) -> float | None:
    """Returns the detector's own alarm threshold, or None if `fit` has to calibrate one."""
    method = getattr(detector, "own_threshold", None)
    return method(state) if method else None


def can_grow(detector: Detector) -> bool:
    """Returns whether `make_room` may change the shapes of the detector's state."""
    return hasattr(detector, "make_room")


def make_room(detector: Detector, state: State, samples: int) -> State:
    """Returns a state that can learn so many more samples. By default it is the same state."""
    method = getattr(detector, "make_room", None)
    return method(state, samples) if method else state


def round_sizes(detector: Detector, state: State) -> State:
    """Returns the result of `make_room` in one of few sizes, so that assets can be stacked."""
    method = getattr(detector, "rounded", None)
    return method(state) if method else state


def fits_one_kernel(detector: Detector, state: State) -> bool:
    """Returns whether `update` may be compiled as one CPU kernel. The default is False."""
    method = getattr(detector, "fits_one_kernel", None)
    return method(state) if method else False


def shard(detector: Detector, state: State, mesh: Mesh) -> State:
    """Returns the state on `mesh`: split and padded by the detector's `spread`, or else copied."""
    return getattr(detector, "spread", devices.replicate)(state, mesh)


def unshard(detector: Detector, state: State) -> State:
    """Returns the state without the padding that `shard` added."""
    method = getattr(detector, "gathered", None)
    return method(state) if method else state


def freeze(detector: Detector, state: State) -> State:
    """Returns the state without what only learning needs. By default it is the same state."""
    method = getattr(detector, "frozen", None)
    return method(state) if method else state


def get_moments(
    detector: Detector, state: State
) -> tuple[Float[Array, " k"], Float[Array, "k k"]] | None:
    """Returns the signals' mean and covariance, or None if the detector has no `moments`."""
    method = getattr(detector, "moments", None)
    return method(state) if method else None


def get_similar_method(
    detector: Detector,
) -> Callable[[State, Frames], tuple[UInt8[Array, "..."], Int[Array, "..."]]] | None:
    """Returns the detector's `similar`, which finds the nearest training images, if it has one."""
    return getattr(detector, "similar", None)


def get_sample_method(
    detector: Detector,
) -> Callable[[State, PRNGKeyArray, Frames], Float[Array, "frames height width 1"]] | None:
    """Returns the detector's `sample`, which draws new frames, if it has one."""
    return getattr(detector, "sample", None)


def get_score_unit(detector: Detector) -> str:
    """Returns the words that follow a score in a report, such as "sigmas". The default is none."""
    method = getattr(detector, "score_unit", None)
    return method() if method else ""


def get_scan_method(
    detector: Detector,
) -> Callable[[State, Signals], tuple[State, SignalVerdict]] | None:
    """Returns the detector's `scan`, which learns and scores a history with faults, if any."""
    return getattr(detector, "scan", None)


def mark_healthy(detector: Detector, state: State, healthy: bool) -> State:
    """Tells a detector that a healthy period begins or ends, as a one-pass `fit` does.

    During that period, a detector may learn rows that it would reject in `watch`.

    Args:
      detector: The detector.
      state: Its state, or the stacked states of a fleet.
      healthy: True at the beginning, and False at the end.

    Returns:
      The state to go on with. By default it is the same state.
    """
    method = getattr(detector, "mark_healthy", None)
    return method(state, healthy) if method else state


def learns_history(detector: Detector) -> bool:
    """Returns whether `fit` gives an online detector the whole period at once, through `finish`.

    Such a detector learns in blocks of rows, so a fleet does not step it row by row.
    """
    return isinstance(detector, Online) and isinstance(detector, Finishing)


def learns_in_one_pass(detector: Detector) -> bool:
    """Returns whether `fit` streams the data through `update`, in constant memory."""
    return isinstance(detector, Online) and not isinstance(detector, Finishing)
