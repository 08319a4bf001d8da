"""The pictures that explain a camera's worst alarms, gathered in bounded memory."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float32

MOST_SCENES = 48


class Scene(NamedTuple):
    """The worst frame of an alarm, which is a run of anomalous frames within one day.

    Attributes:
      position: Of that frame, among all that were pushed.
      first: The position of the alarm's first frame.
      last: That of its last.
      frames: How many it has.
      score: Of the worst frame.
      expected: In the file's own values, at the detector's resolution.
      heat: As in `FrameVerdict`.
    """

    position: int
    first: int
    last: int
    frames: int
    score: float
    expected: Float32[np.ndarray, "height width"] | None
    heat: Float32[np.ndarray, "rows columns"] | None


class Scenes:
    """Takes the anomalous frames in the order in which they were judged."""

    def __init__(self) -> None:
        self.alarms = 0
        self._kept: list[Scene] = []

    def add(self, frame: Scene, follows_on: bool) -> None:
        """`follows_on` says that the frame before was anomalous too."""
        if follows_on and self._kept:
            alarm = self._kept.pop()
            worst = frame if frame.score > alarm.score else alarm
            frame = worst._replace(first=alarm.first, last=frame.last, frames=alarm.frames + 1)
        else:
            self._kept, self.alarms = self.worst_first(), self.alarms + 1
        self._kept.append(frame)

    def kept(self) -> list[Scene]:
        """All that `worst_first` may yet give, whatever frames follow."""
        return list(self._kept)

    def worst_first(self) -> list[Scene]:
        """The longest and the highest in turn: a weak fault that lasts matters as a spike does."""
        longest = sorted(self._kept, key=lambda scene: (-scene.frames, -scene.score))
        highest = sorted(self._kept, key=lambda scene: (-scene.score, -scene.frames))
        pairs = zip(highest, longest, strict=True)
        return list({s.position: s for pair in pairs for s in pair}.values())[:MOST_SCENES]
