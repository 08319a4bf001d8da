import dataclasses
import types

import pytest

from tests.zoo.inference.test_peers import INTAKE, polled, read
from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.data.signal_preprocessing import SignalPreprocessing
from zoo.live import peers
from zoo.live.protocols import PollResult

DATA = read(polled(assets=3, missing=0))
SINGLE_ASSET = SignalPreprocessing.start(DATA.names)
FLEET = FleetPreprocessing.start(
    dataclasses.replace(SINGLE_ASSET, intake=INTAKE), "unit"
).add_assets("012")


class ScriptedFeed:
    """A feed that returns one row at each of the given seconds, on a simulated clock."""

    def __init__(self, seconds, monkeypatch):
        self.seconds, self.now, self.given = seconds, 0.0, 0
        monkeypatch.setattr(peers, "time", types.SimpleNamespace(monotonic=lambda: self.now))

    def poll(self, seconds):
        if self.seconds[self.given] > self.now:
            self.now += seconds
            return PollResult(None, self.given)
        self.given += 1
        return PollResult(
            DATA[self.given - 1 : self.given], self.given, self.given == len(self.seconds)
        )


def poll_batch_sizes(feed, preprocessing):
    poller, found, ended = peers.PeerPoller(feed), [], False
    while not ended:
        data, position, ended = poller.poll(0.25, preprocessing)
        found += [] if data is None else [len(data)]
        assert position == sum(found)
    return found


@pytest.mark.parametrize(
    ("seconds", "expected"),
    [([0, 0.5, 1, 1.5, 2, 2.5], [3, 3]), ([0, 0.5, 60, 60.5, 61, 120], [2, 3, 1])],
)
def test_rows_wait_for_their_peers_but_not_for_long(seconds, expected, monkeypatch):
    assert poll_batch_sizes(ScriptedFeed(seconds, monkeypatch), FLEET) == expected


def test_other_models_do_not_wait(monkeypatch):
    for other in None, SINGLE_ASSET, dataclasses.replace(FLEET, shared=SINGLE_ASSET):
        assert poll_batch_sizes(ScriptedFeed([0, 0, 0], monkeypatch), other) == [1, 1, 1]


def test_waiting_stops_once_it_has_failed_twice(monkeypatch):
    assert poll_batch_sizes(ScriptedFeed([0, 10, 20, 20, 20], monkeypatch), FLEET) == [1] * 5
