"""Optional methods of a detector, each called through a function that has its default."""

from collections.abc import Callable
from typing import NamedTuple

from zoo.abilities import Finishing, Online
from zoo.detector import Detector, Signals, SignalVerdict, State


class SignalIntake(NamedTuple):
    """Which optional fields of `Signals` a detector is given.

    Attributes:
      kinds: Counters become rates and angles are unwrapped; `kinds` and `steps` are filled in.
      time_of_day: The rows' clock times are given as a share of the day.
      peers: In a fleet, each row comes with what the other assets read at that time.
    """

    kinds: bool = False
    time_of_day: bool = False
    peers: bool = False


PLAIN_INTAKE = SignalIntake()


def signal_intake(detector: Detector) -> SignalIntake:
    """Returns how the detector's rows are prepared. By default they are only centred."""
    method = getattr(detector, "signal_intake", None)
    return SignalIntake(*method()) if method else PLAIN_INTAKE


def score_unit(detector: Detector) -> str:
    """Returns the words that follow a score in a report, such as "sigmas". The default is none."""
    method = getattr(detector, "score_unit", None)
    return method() if method else ""


def find_scan(detector: Detector) -> Callable[[State, Signals], tuple[State, SignalVerdict]] | None:
    """Returns the detector's own way to learn a history with faults in it and judge it, if any."""
    return getattr(detector, "scan", None)


def mark_healthy(detector: Detector, state: State, healthy: bool) -> State:
    """Returns the state with which a one-pass `fit` begins (True) or ends (False).

    In between, a detector may learn rows that it would reject in `watch`. The state may be a
    stack of a fleet's. By default it stays as it is.
    """
    method = getattr(detector, "mark_healthy", None)
    return method(state, healthy) if method else state


def learns_history(detector: Detector) -> bool:
    """Returns whether `fit` gives an online detector the whole period at once, through `finish`.

    Such a detector learns in blocks of rows, so a fleet does not step it row by row.
    """
    return isinstance(detector, Online) and isinstance(detector, Finishing)


def learns_in_one_pass(detector: Detector) -> bool:
    """Returns whether `fit` streams the data through `update`, in flat memory."""
    return isinstance(detector, Online) and not isinstance(detector, Finishing)
