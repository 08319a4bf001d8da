"""The options of a run, and its position in the schedule, which time or early stopping shortens."""

import dataclasses
import math
import time
from pathlib import Path
from typing import Self

from zoo.abilities import Plan
from zoo.errors import InputError
from zoo.utils.files import JsonDict

_MIN_STEPS = 150  # A limit on epochs never makes the schedule shorter than this.
_PATIENCE = 5  # Training stops early after so many bad validations in a row.

# These fields of `TrainProgress` have other keys in checkpoints.
_SAVED_NAMES = {
    "fraction": "progress",
    "best_error": "best",
    "bad_validations": "stalls",
    "last_validation": "validated",
    "nonfinite_steps": "failures",
}


@dataclasses.dataclass(frozen=True)
class FitOptions:
    """The options of one call of `zoo.fit`. Invalid ones raise an `InputError`.

    Attributes:
      seed: The seed of the split and of the order of the batches.
      max_minutes: The time budget, or None for no limit.
      checkpoints: The folder for checkpoints of unfinished training, or None to write none.
      resume: Whether to continue from the checkpoint in that folder.
      max_steps: A limit on the number of training steps, or None for the detector's own.
      start_time: The value of `time.monotonic()` from which the budget is counted.
    """

    seed: int = 0
    max_minutes: float | None = None
    checkpoints: Path | None = None
    resume: bool = False
    max_steps: int | None = None
    start_time: float = dataclasses.field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        if self.max_minutes is not None and not 0 < self.max_minutes < math.inf:
            raise InputError(f"max_minutes is {self.max_minutes}: give a positive number")
        if self.resume and self.checkpoints is None:
            raise InputError("there is nothing to resume from: give checkpoints, a folder")

    @property
    def max_seconds(self) -> float | None:
        """The time budget in seconds."""
        return self.max_minutes and 60 * self.max_minutes

    def elapsed(self) -> float:
        """Returns the seconds since `start_time`."""
        return time.monotonic() - self.start_time


@dataclasses.dataclass(frozen=True)
class TrainProgress:
    """The part of a training run's state that is kept on the host.

    Attributes:
      last_step: The step at which the schedule ends, unless time runs out first.
      step: How many steps have been taken.
      fraction: How much of the schedule is done, from 0 to 1.
      seconds: How much of the time budget is used.
      best_error: The lowest validation error so far.
      bad_validations: How many validations in a row have not improved on `best_error`.
      last_validation: The `step` and the `fraction` at the last validation.
      nonfinite_steps: How many steps in a row have had a loss that was not finite.
    """

    last_step: int
    step: int = 0
    fraction: float = 0.0
    seconds: float = 0.0
    best_error: float = math.inf
    bad_validations: int = 0
    last_validation: tuple[int, float] = (0, 0.0)
    nonfinite_steps: int = 0

    @classmethod
    def start(cls, plan: Plan, samples: int) -> Self:
        """Returns the progress before the first step, for a train set of so many samples."""
        steps = plan.steps
        if plan.epochs is not None:
            steps = min(steps, max(_MIN_STEPS, round(plan.epochs * samples / plan.batch_size)))
        return cls(steps)

    def record_step(self, affordable_steps: float, is_finite: bool, seconds: float) -> Self:
        """Returns the progress after one more step.

        The rest of the schedule is spread evenly over the steps that are left, so the learning rate
        decays fully even if time is short.

        Args:
          affordable_steps: How many steps fit in the rest of the budget, including this one.
          is_finite: Whether the step's loss was finite.
          seconds: How much of the budget is used.
        """
        steps_left = min(self.last_step - self.step, affordable_steps)
        return dataclasses.replace(
            self,
            step=self.step + 1,
            fraction=1.0 if steps_left <= 1 else self.fraction + (1 - self.fraction) / steps_left,
            seconds=seconds,
            nonfinite_steps=0 if is_finite else self.nonfinite_steps + 1,
        )

    def record_validation(self, error: float) -> Self:
        """Returns the progress after a validation.

        Early stopping leaves a quarter as many steps again, in which the learning rate decays.
        """
        bad_validations = 0 if error < self.best_error else self.bad_validations + 1
        last_step = self.last_step
        if bad_validations == _PATIENCE:
            last_step = min(last_step, self.step + self.step // 4 + 1)
        return dataclasses.replace(
            self,
            last_step=last_step,
            best_error=min(self.best_error, error),
            bad_validations=bad_validations,
            last_validation=(self.step, self.fraction),
        )

    def to_json(self) -> JsonDict:
        """Returns the fields under their keys in a checkpoint."""
        return {_SAVED_NAMES.get(name, name): value for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, saved: JsonDict) -> Self:
        """Reads the result of `to_json`."""
        names = {key: name for name, key in _SAVED_NAMES.items()}
        return cls(**{names.get(key, key): value for key, value in dict(saved).items()})


class TimeBudget:
    """Estimates how many more steps fit in the time that is left."""

    def __init__(self, max_seconds: float | None, finishing_steps: float) -> None:
        """Starts a budget.

        Args:
          max_seconds: The time for training and finishing, or None for no limit.
          finishing_steps: The cost of the work after training, as a number of training steps.
        """
        self._max_seconds, self._finishing_steps = max_seconds, finishing_steps
        self._first_step_end: float | None = None  # The first step compiles, so it is not timed.
        self._timed_steps = 0

    def count_affordable_steps(self, now: float) -> float:
        """Returns how many steps still fit, including the one just taken.

        Call it once after each step, with the seconds used so far.
        """
        if self._max_seconds is None or self._first_step_end is None:
            self._first_step_end = now
            return math.inf
        self._timed_steps += 1
        step_seconds = max((now - self._first_step_end) / self._timed_steps, 1e-6)
        # The 8 seconds are for compiling the finishing step and for saving.
        reserve = min(self._finishing_steps * step_seconds + 8, 0.3 * self._max_seconds)
        # Even if reading and compiling have used up the budget, the model must be usable.
        end = max(self._max_seconds - reserve, self._first_step_end + 0.2 * self._max_seconds)
        return 1 + (end - now) / step_seconds
