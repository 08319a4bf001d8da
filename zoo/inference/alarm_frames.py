"""The pictures that explain a camera's worst episodes, gathered in bounded memory."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32, Int, Shaped

from zoo.data.assets import AssetIndex
from zoo.episodes import DEFAULT_DELAYS, AlarmStates, Delays, select_longest_and_highest

MAX_ALARM_FRAMES = 48


class AlarmFrame(NamedTuple):
    """The worst frame of an episode.

    Attributes:
      position: Of that frame, among all that were pushed.
      first: The position of the episode's first anomalous frame.
      last: That of its last.
      frames: How many anomalous frames it has.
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


class AlarmFrameCollector:
    """Keeps a scene for each of the longest and the highest episodes.

    Attributes:
      episode_count: How many episodes there have been.
    """

    def __init__(self, delays: Delays = DEFAULT_DELAYS) -> None:
        self.episode_count = 0
        self._sites, self._states = AssetIndex(), AlarmStates(delays)
        self._ended: list[AlarmFrame] = []
        self._latest: dict[str, AlarmFrame] = {}
        self._confirmed: set[str] = set()  # the sites whose latest scene has met the on delay

    def add(
        self,
        sites: Shaped[np.ndarray, " frames"],
        decisions: Int[np.ndarray, " frames"],
        ticks: Int[np.ndarray, " frames"],
        scene_at: Callable[[int], AlarmFrame],
    ) -> None:
        """Takes the next frames. `scene_at` makes the scene of a single anomalous one."""
        steps = self._states.advance(self._sites.group_rows(sites), decisions, ticks)
        for step in np.flatnonzero(steps.is_anomalous):
            site, frame = sites[steps.rows[step]], scene_at(int(steps.rows[step]))
            if not steps.begins[step]:
                so_far = self._latest[site]
                worst = frame if frame.score > so_far.score else so_far
                frame = worst._replace(
                    first=so_far.first, last=frame.last, frames=so_far.frames + 1
                )
            elif site in self._confirmed:
                self._ended = _leading([*self._ended, self._latest[site]])
                self._confirmed.remove(site)
            self._latest[site] = frame
            if steps.switched[step]:
                self._confirmed.add(site)
                self.episode_count += 1

    def list_candidates(self) -> list[AlarmFrame]:
        """Returns all that `list_worst` may yet give, whatever frames follow."""
        return [*self._ended, *self._latest.values()]

    def list_worst(self) -> list[AlarmFrame]:
        """Returns the scenes of the longest and the highest episodes, in turn."""
        return _leading([*self._ended, *(self._latest[site] for site in self._confirmed)])


def _leading(scenes: list[AlarmFrame]) -> list[AlarmFrame]:
    scenes = sorted(scenes, key=lambda scene: scene.first)
    lengths, peaks = [scene.frames for scene in scenes], [scene.score for scene in scenes]
    return [
        scenes[i]
        for i in select_longest_and_highest(lengths, peaks, MAX_ALARM_FRAMES)[:MAX_ALARM_FRAMES]
    ]
