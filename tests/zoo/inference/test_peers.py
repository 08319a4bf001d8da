import dataclasses
import json
from itertools import pairwise
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import zoo
from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.data.signal_preprocessing import SignalPreprocessing
from zoo.data.time_steps import rechunk_by_time_step
from zoo.inference.fleet.peers import compute_leave_one_out_median, prepare_fleet

INTAKE = zoo.SignalIntake(peers=True)


def polled(assets=5, steps=40, period=600, jitter=0.0, missing=0.1, seed=0):
    """Returns a fleet's rows in time order, with the number of each row's time step."""
    rng = np.random.default_rng(seed)
    step, asset = np.divmod(np.arange(steps * assets), assets)
    seconds = 1_700_000_000 + period * step + jitter * rng.uniform(-1, 1, len(step))
    frame = pd.DataFrame({"time": pd.to_datetime(seconds, unit="s"), "unit": asset, "step": step})
    frame["power"] = rng.normal(size=steps)[step] + rng.normal(size=len(step))
    frame["level"] = 1e9 * asset + rng.normal(size=len(step))
    frame["weather"] = rng.normal(size=steps)[step]
    frame.loc[rng.random(len(step)) < missing, "power"] = np.nan
    frame = frame[(rng.random(len(step)) >= missing) | (step == 0) | (asset < 2)]
    return frame.sort_values("time", kind="stable", ignore_index=True)


def read(frame):
    return zoo.read(frame, asset_column="unit", signals=["power", "level", "weather"])


def compute_peers(chunks, intake=INTAKE):
    """Returns the medians in the signals' units, with the model saved and opened between chunks."""
    fleet, parts = None, []
    for chunk in chunks:
        fleet = fleet or FleetPreprocessing.start(
            SignalPreprocessing.start(chunk.names, None, intake), "unit"
        )
        fleet, batch, _, asset_rows = prepare_fleet(fleet, chunk)
        saved = json.loads(json.dumps(fleet.to_json(), allow_nan=False))
        fleet = FleetPreprocessing.from_json(list(chunk.names), saved, intake)
        assert batch.peers.dtype == np.float32
        parts.append(batch.peers + fleet.peers.centres[asset_rows.codes])
    return np.concatenate(parts)


def by_pandas(frame, name):
    steps = dict(list(frame.groupby("step")[name]))
    return [steps[step].drop(row).dropna().median() for row, step in frame["step"].items()]


@pytest.mark.parametrize("assets", [1, 2, 3, 6])
def test_the_median_of_the_others_is_that_of_pandas(assets):
    rng = np.random.default_rng(assets)
    values = np.where(rng.random((60, assets)) < 0.3, np.nan, rng.integers(4, size=(60, assets)))
    frame = pd.DataFrame(values)
    expected = [frame.drop(columns=own).median(axis=1) for own in frame]
    np.testing.assert_array_equal(compute_leave_one_out_median(values), np.array(expected, float).T)


@pytest.mark.parametrize(("period", "jitter"), [(600, 0), (600, 20), (1, 0), (10, 1)])
def test_peers_are_the_other_assets_of_the_same_step_however_a_file_is_cut(period, jitter):
    frame = polled(period=period, jitter=jitter)
    data = read(frame)
    peers = compute_peers([data])
    np.testing.assert_allclose(peers[:, 0], by_pandas(frame, "power"), atol=1e-5)
    assert np.isnan(peers[:, 2]).all()
    for size in (3, 17):
        chunks = rechunk_by_time_step(data[i : i + size] for i in range(0, len(data), size))
        np.testing.assert_array_equal(compute_peers(chunks), peers)


def test_peers_keep_their_precision_at_any_level():
    frame = polled(missing=0)
    np.testing.assert_allclose(
        compute_peers([read(frame)])[:, 1], by_pandas(frame, "level"), 0, 1e-5
    )


def test_irregular_rows_give_the_same_peers_however_they_are_cut():
    data = read(polled(steps=80, period=20, jitter=30, missing=0.3))
    chunks = list(rechunk_by_time_step(data[i : i + 7] for i in range(0, len(data), 7)))
    assert len(chunks) > 20
    np.testing.assert_array_equal(compute_peers(chunks), compute_peers([data]))


def test_live_rows_get_the_latest_fresh_readings():
    frame = polled(assets=3, steps=6, missing=0)
    data, power = read(frame), frame["power"].to_numpy().reshape(6, 3)
    peers = compute_peers(data[a:b] for a, b in pairwise(range(len(data) + 1)))
    assert np.isnan(peers[:, 2]).all()
    first, second, third = peers[:, 0].reshape(6, 3).T
    np.testing.assert_allclose(second[1:], power[1:, 0], atol=1e-5)
    np.testing.assert_allclose(third, power[:, :2].mean(1), atol=1e-5)
    assert np.isnan(first).all()


def test_assets_on_offset_clocks_are_peers_and_standing_still_is_no_shared_sensor():
    frame = polled(assets=2, missing=0)
    frame.loc[frame["step"] > 5, "power"] = 0.0
    assert np.abs(compute_peers([read(frame)])[12:, 0]).max() < 1e-6
    frame["time"] += pd.to_timedelta(300 * frame["unit"], unit="s")
    np.testing.assert_allclose(compute_peers([read(frame)])[2:, 0], frame["power"][1:-1], atol=1e-5)


@dataclasses.dataclass(frozen=True)
class AgainstPeers:
    """Learns the usual difference from the peers, and is stepped one asset at a time."""

    batch_type: ClassVar[type] = zoo.Signals

    @classmethod
    def paper(cls):
        return cls()

    def signal_intake(self):
        return INTAKE

    def init(self, key, example):
        return jnp.zeros(example.peers.shape[1])

    def update(self, state, batch):
        def learn(usual, row):
            difference, valid = row
            return jnp.where(valid, 0.9 * usual + 0.1 * difference, usual), usual

        differences = jnp.nan_to_num(batch.values - batch.peers)
        state, usual = jax.lax.scan(learn, state, (differences, batch.valid))
        return state, self._verdict(batch, usual)

    def judge(self, state, batch):
        return state, self._verdict(batch, state)

    def score(self, state, batch):
        return self._verdict(batch, state).score

    def finish(self, state, learned, held_out):
        return state

    def _verdict(self, batch, usual):
        expected = batch.peers + usual
        score = jnp.nan_to_num(jnp.abs(batch.values - expected)[:, 0])
        return zoo.SignalVerdict(score, (score > 8).astype(jnp.int8), expected=expected)


def test_assets_that_are_stepped_apart_join_and_survive_saving(tmp_path, monkeypatch):
    monkeypatch.setitem(zoo.registry._CLASSES, "against_peers", AgainstPeers)
    frame = polled(missing=0).query("unit < 4 or step > 24").reset_index(drop=True)
    fault = frame.eval("unit == 1 and step == 30")
    frame.loc[fault, "power"] += 15
    data = read(frame)
    whole = zoo.watch(AgainstPeers(), data)[1]
    assert (whole["decision"] == "anomalous").tolist() == fault.tolist()
    model, first = zoo.watch(AgainstPeers(), data[:80])
    zoo.save(model, tmp_path)
    with pytest.warns(zoo.InputWarning, match="does not know '4'"):
        scored = zoo.score(model, data[80:])
    assert (scored["decision"] == "learning").tolist() == (frame["unit"][80:] == 4).tolist()
    model, second = zoo.watch(zoo.load(tmp_path), data[80:])
    assert len(model.assets) == 5
    pd.testing.assert_frame_equal(pd.concat([first, second], ignore_index=True), whole)
