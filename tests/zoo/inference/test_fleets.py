import dataclasses
import os
import subprocess
import sys
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import zoo
from zoo.cli.main import main
from zoo.inference import make_stream
from zoo.inference.fleet import program

BY_ROWS = zoo.AID(window=120, grace=40, guard=3)
BY_TIME = zoo.AID(window="30min", grace=20, guard=3, capacity=16)


def readings(lengths, seed=0):
    """Assets with different levels, sampling rates and starts, with faults, gaps and NaNs."""
    rng, parts = np.random.default_rng(seed), []
    for number, rows in enumerate(lengths):
        values = rng.normal(size=(rows, 1)) + 0.3 * rng.normal(size=(rows, 3))
        values[rows * 3 // 4 :, number % 3][:8] += 6
        values[rng.random(values.shape) < 0.02] = np.nan
        steps = np.where(rng.random(rows) < 0.01, 900, 10 + 7 * (number % 3))
        times = pd.to_datetime(1_700_000_000 + 300 * number + steps.cumsum(), unit="s")
        frame = pd.DataFrame(values * (1 + number) + 1e6 * number, columns=list("abc"))
        parts.append(frame.assign(time=times, unit=f"{number:03}"))
    return pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)


def assert_as_alone(table, asset, alone, spread=1):
    rows = table[table["asset"] == asset].drop(columns="asset").reset_index(drop=True)
    close = rows.columns[rows.dtypes == np.float64]
    pd.testing.assert_frame_equal(
        *(x.drop(columns=close) for x in (rows, alone)), check_dtype=False
    )
    np.testing.assert_allclose(rows["score"], alone["score"], rtol=2e-3, atol=1e-3)
    np.testing.assert_allclose(rows[close[1:]], alone[close[1:]], rtol=0, atol=5e-3 * spread)


def split_by_asset(frame):
    return ((asset, rows.drop(columns="unit")) for asset, rows in frame.groupby("unit"))


def assert_close(left, right):
    """XLA compiles another program for a mesh, which rounds otherwise on some CPUs."""
    limits = left.filter(regex=r"\.(low|high)$").columns
    spreads = 1 + left[["asset"]].to_numpy(int)
    assert_same(*(table.drop(columns=[*limits, "score"]) for table in (left, right)))
    np.testing.assert_allclose(left[limits] / spreads, right[limits] / spreads, rtol=0, atol=0.02)
    np.testing.assert_allclose(left["score"], right["score"], rtol=2e-4, atol=1e-5)


def assert_same(left, right):
    pd.testing.assert_frame_equal(left, right, check_exact=True)


@pytest.mark.parametrize("detector", [BY_ROWS, BY_TIME], ids=["rows", "time"])
def test_a_fleet_equals_separate_runs_however_it_is_split(detector, tmp_path):
    frame = readings([400, 1, 250, 330])
    table = zoo.watch(detector, frame, asset_column="unit")[1]
    assert list(table)[:3] == ["time", "asset", "score"]
    assert table["asset"].tolist() == frame["unit"].tolist()
    assert set(table["root_cause"]) == {"", "a", "b", "c"}
    for asset, rows in split_by_asset(frame):
        assert_as_alone(table, asset, zoo.watch(detector, rows)[1], 1 + int(asset))

    data = zoo.read(frame, asset_column="unit")
    model, opening = zoo.watch(detector, data[:70])
    zoo.save(model, tmp_path)
    stream = make_stream(zoo.load(tmp_path), learn=True)
    cuts = [*range(70, 400), 405, 700, len(data)]
    later = [stream.table(data[a:b]) for a, b in zip(cuts, cuts[1:], strict=False)]  # noqa: RUF007
    assert model.assets == ("000", "001", "002")
    assert_same(pd.concat([opening, *later], ignore_index=True), table)


@pytest.mark.slow
def test_assets_join_and_change_places_with_no_compiling_and_little_padding(monkeypatch):
    lengths = np.full(3 * program.get_block_width(None), 2)
    lengths[:: program.get_block_width(None)] = 900  # one long asset in each block
    frame = readings(lengths).drop(columns="time")
    frame = frame.iloc[np.lexsort((frame["unit"], frame.groupby("unit").cumcount()))]
    data, run, used = (
        zoo.read(frame, asset_column="unit"),
        program.compile_block_step(BY_ROWS, True, None),
        [],
    )
    model, whole = zoo.watch(BY_ROWS, data)
    compilations = run._cache_size()
    monkeypatch.setattr(
        program, "compile_block_step", lambda *_: lambda *a: used.append(a[2]) or run(*a)
    )
    stream = make_stream(zoo.watch(BY_ROWS, data[:1])[0], learn=True)
    parts = [
        stream.table(data[a:b]) for a, b in ((1, 70), (70, len(lengths)), (len(lengths), None))
    ]
    assert_same(pd.concat(parts, ignore_index=True), whole[1:].reset_index(drop=True))
    assert sum(used) < 920
    assert run._cache_size() == compilations == 1
    assert len(model.assets) == len(lengths)


def test_score_keeps_limits_and_gives_unknown_assets_no_verdict():
    frame, limits = readings([300, 260, 5]), {"a": (-2.0, None)}
    known, later = frame[frame["unit"] != "002"], readings([60, 200, 5], seed=1)
    model = zoo.fit(BY_ROWS, known, asset_column="unit", limits=limits)
    with pytest.warns(zoo.InputWarning, match="does not know '002'"):
        table = zoo.score(model, later)
    assert set(table.loc[table["asset"] == "002", "decision"]) == {"learning"}
    assert table.loc[table["asset"] == "000", "a.low"].min() == -2
    for (asset, rows), (_, new) in zip(split_by_asset(known), split_by_asset(later), strict=False):
        alone = zoo.fit(BY_ROWS, rows, limits=limits)
        assert_as_alone(table, asset, zoo.score(alone, new), 2)
    with pytest.raises(zoo.InputError, match="model is of a fleet: give --asset_column=unit"):
        zoo.score(model, zoo.read(new))
    with pytest.raises(zoo.InputError, match="model is of one asset"):
        zoo.score(alone, zoo.read(later, asset_column="unit"))


@dataclasses.dataclass(frozen=True)
class Distance:
    """Has no ability beyond the protocol."""

    batch_type: ClassVar[type] = zoo.Signals

    @classmethod
    def paper(cls):
        return cls()

    def init(self, key, example):
        return {"squares": jnp.zeros(example.values.shape[1])}

    def update(self, state, batch):
        squares = jnp.nansum(jnp.where(batch.valid[:, None], batch.values**2, 0), 0)
        return {"squares": state["squares"] + squares}, None

    def score(self, state, batch):
        return jnp.nansum(batch.values**2 / state["squares"], 1)


def test_a_detector_that_learns_offline_has_a_threshold_for_each_asset(tmp_path, monkeypatch):
    monkeypatch.setitem(zoo.registry._CLASSES, "distance", Distance)
    frame = readings([600, 400])
    zoo.save(zoo.fit(Distance(), frame, asset_column="unit"), tmp_path)
    other = readings([600, 400], seed=1)  # a held-out row lies on the threshold, to the last bit
    table = zoo.score(zoo.load(tmp_path), other)
    assert set(table["decision"]) == {"normal", "anomalous"}
    for (asset, rows), (_, judged) in zip(
        split_by_asset(frame), split_by_asset(other), strict=True
    ):
        assert_as_alone(table, asset, zoo.score(zoo.fit(Distance(), rows), judged))


def test_the_command_ranks_the_assets_and_remembers_the_column(tmp_path, capsys):
    frame, path = readings([200, 300, 30]), tmp_path / "fleet.csv"
    frame.loc[frame.index[frame["unit"] == "000"][-3:], "c"] += 50
    frame.to_csv(path, index=False)
    settings = ["--set=window=120", "--set=grace=40", "--set=guard=3", "--asset_column=unit"]
    assert main(["watch", str(path), f"--out={tmp_path}", "--noreport", *settings]) == 0
    ranking = pd.read_csv(tmp_path / "ranking.csv", dtype={"asset": str})
    assert ranking["asset"].tolist() == ["000", "001", "002"]
    assert ranking["in_alarm"].tolist() == [True, False, False]
    assert ranking["root_cause"][1] == "b"
    assert main(["inspect", str(path), "--asset_column=unit"]) == 0
    assert "3 assets of 30 to 300 rows" in capsys.readouterr().out
    assert main(["fit", str(path), f"--model={tmp_path / 'm'}", *settings]) == 0
    assert "still learning 1 of its assets ('002')" in capsys.readouterr().err
    frame[frame["unit"] == "001"].assign(unit="new").to_csv(path, index=False)
    assert main(["score", str(path), f"--model={tmp_path / 'm'}", f"--out={tmp_path}"]) == 0
    assert "does not know 'new'" in capsys.readouterr().err
    assert "No verdict yet" in (tmp_path / "report.html").read_text()


_ON_EIGHT = f"""
import sys, jax, zoo
from zoo.inference import make_stream
data = zoo.read(sys.argv[1] + "/first.parquet", asset_column="unit")
stream = make_stream(zoo.api.start(zoo.{BY_ROWS!r}, data), learn=True)
stream.table(data).to_parquet(sys.argv[1] + "/table.parquet")
shards = stream._stepper._blocks[0].states.clock.addressable_shards
assert sum(bool(shard.data.any()) for shard in shards) == len(shards) == 8
zoo.save(stream.to_model(), sys.argv[1] + "/model")
"""


@pytest.mark.slow
def test_eight_devices_equal_one_and_their_model_opens_on_one(tmp_path):
    frame = readings([50 + number % 20 for number in range(7 * program.get_block_width(None) + 3)])
    is_first = frame.groupby("unit").cumcount() < 48
    frame[is_first].to_parquet(tmp_path / "first.parquet")
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=8"}
    subprocess.run([sys.executable, "-c", _ON_EIGHT, tmp_path], env=environment, check=True)
    model, table = zoo.watch(BY_ROWS, frame[is_first], asset_column="unit")
    assert_close(pd.read_parquet(tmp_path / "table.parquet"), table)
    later = [zoo.watch(m, frame[~is_first])[1] for m in (zoo.load(tmp_path / "model"), model)]
    assert_close(*later)
    assert (later[0]["decision"] == "anomalous").any()
