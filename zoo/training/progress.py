"""Where a run stands in its schedule, which a time budget or a stall can shorten."""

import dataclasses
import math
from typing import Self

from zoo.abilities import Plan

_FEWEST_STEPS = 150  # however few the samples are
_PATIENCE = 5


@dataclasses.dataclass(frozen=True)
class TrainProgress:
    """The host's part of a training run.

    Attributes:
      last_step: The schedule ends there, or earlier if time runs out.
      step: How many were taken.
      progress: Through the schedule, from 0 to 1.
      seconds: Of the budget that were used.
      best: The lowest validation error so far.
      stalls: Validations in a row that did not beat it.
      validated: The step and the progress of the last validation.
      failures: Steps in a row whose loss was not finite.
    """

    last_step: int
    step: int = 0
    progress: float = 0.0
    seconds: float = 0.0
    best: float = math.inf
    stalls: int = 0
    validated: tuple[int, float] = (0, 0.0)
    failures: int = 0

    @classmethod
    def start(cls, plan: Plan, samples: int) -> Self:
        steps = plan.steps
        if plan.epochs is not None:
            steps = min(steps, max(_FEWEST_STEPS, round(plan.epochs * samples / plan.batch_size)))
        return cls(steps)

    @property
    def done(self) -> bool:
        return self.progress >= 1

    def stepped(self, affordable: float, finite: bool, seconds: float) -> Self:
        """Spreads what is left of the schedule over the steps that are left, this one included."""
        left = min(self.last_step - self.step, affordable)
        progress = 1.0 if left <= 1 else self.progress + (1 - self.progress) / left
        failures = 0 if finite else self.failures + 1
        return dataclasses.replace(
            self, step=self.step + 1, progress=progress, seconds=seconds, failures=failures
        )

    def after_validation(self, error: float) -> Self:
        """Stops early once the error has stalled, but lets the learning rate decay first."""
        stalls = 0 if error < self.best else self.stalls + 1
        last_step = self.last_step
        if stalls == _PATIENCE:
            last_step = min(last_step, self.step + self.step // 4 + 1)
        return dataclasses.replace(
            self,
            last_step=last_step,
            best=min(self.best, error),
            stalls=stalls,
            validated=(self.step, self.progress),
        )


class Budget:
    """Turns the time that is left into a number of steps."""

    def __init__(self, seconds: float | None, finishing_steps: float) -> None:
        self._seconds, self._finishing_steps = seconds, finishing_steps
        self._first: float | None = None  # the clock after the first step, which compiles
        self._steps = 0

    def affordable_steps(self, now: float) -> float:
        """Call it after each step, with the seconds used. The step just taken counts."""
        if self._seconds is None:
            return math.inf
        if self._first is None:
            self._first = now
            return math.inf
        self._steps += 1
        each = max((now - self._first) / self._steps, 1e-6)
        # Finishing compiles and saves too.
        reserve = min(self._finishing_steps * each + 8, 0.3 * self._seconds)
        # A budget that reading and compiling have eaten must still end with a usable model.
        end = max(self._seconds - reserve, self._first + 0.2 * self._seconds)
        return 1 + (end - now) / each
