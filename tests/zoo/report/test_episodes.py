import itertools

import numpy as np
import pytest

from zoo.detector import MAX_QUIET_ROWS
from zoo.report.episodes import MAX_LISTED, EpisodeLog
from zoo.report.rows import to_rows


def episodes_by_loop(values):
    episodes = []
    for row, readings in enumerate(values, start=1):
        cause = int(np.abs(readings).argmax())
        peak = abs(readings[cause])
        if peak <= 3:
            continue
        if not episodes or row - episodes[-1]["last_row"] - 1 > MAX_QUIET_ROWS:
            episodes.append({"first_row": row, "start": row, "alarms": 0, "peak": 0})
        episode = episodes[-1]
        episode.update(last_row=row, end=row, alarms=episode["alarms"] + 1)
        if peak > episode["peak"]:
            episode.update(peak=peak, cause=cause, side=np.sign(readings[cause]))
    return episodes


@pytest.mark.parametrize("rows", [1, 300, 5000])
@pytest.mark.parametrize("seed", range(3))
def test_episodes_equal_a_plain_loop(scored, rows, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(scale=1.5, size=(rows, 3)).round(1)
    data, scores = scored(values, timed=False)
    log, cuts = EpisodeLog(), np.unique([0, rows, *rng.integers(0, rows, size=40)])
    for start, stop in itertools.pairwise(cuts):
        log.add(to_rows(data[start:stop], scores.iloc[start:stop], start))

    episodes = episodes_by_loop(values)
    longest = sorted(episodes, key=lambda episode: (-episode["alarms"], -episode["peak"]))
    highest = sorted(episodes, key=lambda episode: (-episode["peak"], -episode["alarms"]))
    in_turn = {e["first_row"]: e for pair in zip(longest, highest, strict=True) for e in pair}
    listed = [dict(zip(e.dtype.names, e.item(), strict=True)) for e in log.listed()]
    assert log.count == len(episodes)
    assert listed == list(in_turn.values())[:MAX_LISTED]
