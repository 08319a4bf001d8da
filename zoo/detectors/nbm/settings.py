"""The settings of the normal-behaviour model."""

import dataclasses

from zoo.settings import require


@dataclasses.dataclass(frozen=True)
class Settings:
    """The fields of `zoo.NBM`, which documents them."""

    false_alarms_a_month: float = 2.0
    adaptation: int = 432
    memory: int = 16_000

    def __post_init__(self) -> None:
        require(self, "false_alarms_a_month", self.false_alarms_a_month > 0, "a number above 0")
        require(self, "adaptation", self.adaptation >= 1, "1 or more rows")
        require(self, "memory", self.memory >= 512, "512 or more rows")
