"""Collects the frames that illustrate a camera's worst episodes, in bounded memory."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32, Int, Shaped

from zoo.data.assets import AssetIndex
from zoo.episodes import DEFAULT_DELAYS, AlarmStates, Delays, select_longest_and_highest

MAX_ALARM_FRAMES = 48
"""How many finished episodes keep their frame."""


class AlarmFrame(NamedTuple):
    """The highest-scoring frame of an episode.

    Attributes:
      position: The frame's index among all frames that the stream was given.
      first: The index of the episode's first anomalous frame.
      last: The index of its last anomalous frame.
      frames: How many anomalous frames the episode has.
      score: The frame's score.
      expected: What a normal frame would have looked like, in the file's pixel values and at the
        detector's resolution. None if the detector does not predict frames.
      heat: Where the anomaly is, as in `FrameVerdict`.
    """

    position: int
    first: int
    last: int
    frames: int
    score: float
    expected: Float32[np.ndarray, "height width"] | None
    heat: Float32[np.ndarray, "rows columns"] | None


class AlarmFrameCollector:
    """Keeps an `AlarmFrame` for each of the longest and the highest-scoring episodes.

    Attributes:
      episode_count: How many episodes there have been, including those whose frame was dropped.
    """

    def __init__(self, delays: Delays = DEFAULT_DELAYS) -> None:
        """Starts with no episodes. `delays` say when one begins and ends."""
        self.episode_count = 0
        self._sites, self._states = AssetIndex(), AlarmStates(delays)
        self._finished: list[AlarmFrame] = []
        self._latest: dict[str, AlarmFrame] = {}  # The latest episode of each site.
        self._confirmed: set[str] = set()  # The sites whose latest episode has met the on delay.

    def add(
        self,
        sites: Shaped[np.ndarray, " frames"],
        decisions: Int[np.ndarray, " frames"],
        times: Int[np.ndarray, " frames"],
        make_frame: Callable[[int], AlarmFrame],
    ) -> None:
        """Records the next frames.

        Args:
          sites: The name of each frame's site. Every site has its own episodes.
          decisions: Each frame's `Decision`.
          times: Each frame's time in nanoseconds, from `to_nanoseconds`.
          make_frame: Given an index into these arrays, returns that frame as an episode of its own.
            It is called for anomalous frames only.
        """
        steps = self._states.advance(self._sites.group_rows(sites), decisions, times)
        for step in np.flatnonzero(steps.is_anomalous):
            site, frame = sites[steps.rows[step]], make_frame(int(steps.rows[step]))
            if not steps.begins[step]:
                earlier = self._latest[site]
                worst = frame if frame.score > earlier.score else earlier
                count = earlier.frames + 1
                frame = worst._replace(first=earlier.first, last=frame.last, frames=count)
            elif site in self._confirmed:
                self._finished = _select_worst([*self._finished, self._latest[site]])
                self._confirmed.remove(site)
            self._latest[site] = frame
            if steps.switched[step]:
                self._confirmed.add(site)
                self.episode_count += 1

    def list_candidates(self) -> list[AlarmFrame]:
        """Returns every frame so far that `list_worst` may still return, now or later."""
        return [*self._finished, *self._latest.values()]

    def list_worst(self) -> list[AlarmFrame]:
        """Returns the frames of the longest and the highest-scoring episodes, alternately."""
        return _select_worst([*self._finished, *(self._latest[site] for site in self._confirmed)])


def _select_worst(frames: list[AlarmFrame]) -> list[AlarmFrame]:
    frames = sorted(frames, key=lambda frame: frame.first)
    lengths, peaks = [frame.frames for frame in frames], [frame.score for frame in frames]
    order = select_longest_and_highest(lengths, peaks, MAX_ALARM_FRAMES)
    return [frames[i] for i in order[:MAX_ALARM_FRAMES]]
