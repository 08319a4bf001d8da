import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import zoo
from zoo.readers.tables import TableOptions, describe_table, open_table
from zoo.readers.tables.formats import delimited

NAMES = ["007", "7", "nan", "1e3", "2024-01-02"]


def fleet(rows=6, names=NAMES, start="2024-03-14", step="min"):
    times = pd.date_range(start, periods=rows, freq=step).repeat(len(names))
    flow = np.arange(len(times)) + 0.5
    return pd.DataFrame({"time": times, "id": names * rows, "flow": flow, "heat": -2 * flow})


def read(folder, frame, **options):
    frame.to_csv(folder / "f.csv", index=False)
    return zoo.read(folder / "f.csv", asset_column="id", **options)


def assert_holds(table, frame):
    assert (table.names, table.asset_column) == (("flow", "heat"), "id")
    assert table.times.is_monotonic_increasing
    order = np.argsort(table.values[:, 0])
    assert table.assets[order].tolist() == frame["id"].tolist()
    assert table.times[order].tolist() == frame["time"].tolist()
    np.testing.assert_array_equal(table.values[order], frame[["flow", "heat"]])


@pytest.mark.parametrize("kind", ["csv", "parquet", "jsonl", "xlsx", "frame", "index"])
def test_every_format_keeps_the_names_as_text(tmp_path, kind):
    frame, path = fleet(), tmp_path / f"f.{kind}"
    by_asset = frame.sort_values("id", kind="stable")
    if kind == "jsonl":
        by_asset.to_json(path, orient="records", lines=True, date_format="iso")
    elif kind in ("frame", "index"):
        path = by_asset.set_index(["id", "time"]) if kind == "index" else by_asset
    else:
        getattr(by_asset, f"to_{kind.replace('xlsx', 'excel')}")(path, index=False)
    assert_holds(zoo.read(path, asset_column="id"), frame)


@pytest.mark.parametrize("ids", [[7, 2**60 + 1], [7.0, 1e15]])
def test_numbers_name_assets_by_their_digits(ids):
    frame = fleet(40, ids)
    for source in frame, frame.set_index("id"):
        table = zoo.read(source, asset_column="id")
        assert table.names == ("flow", "heat")
        assert table.assets[:2].tolist() == [str(int(number)) for number in ids]


def test_chunks_of_a_long_file_have_their_assets(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARS", 1 << 14)
    frame = fleet(600)
    frame.to_csv(tmp_path / "f.csv", index=False)
    with open_table(tmp_path / "f.csv", TableOptions(asset_column="id")) as chunks:
        assert_holds(next(iter(chunks)), frame)
        assert json.loads(json.dumps(describe_table(chunks)))["assets"] == dict.fromkeys(NAMES, 600)


def test_mistakes_name_the_place_and_the_remedy(tmp_path):
    with pytest.raises(zoo.InputError, match="line 3, column 'id': the asset is blank"):
        read(tmp_path, fleet(names=["a", " "]))
    with pytest.raises(zoo.InputError, match="no column 'id'; give --asset_column"):
        read(tmp_path, fleet().rename(columns={"id": "unit"}))
    with pytest.raises(zoo.InputError, match="names the assets; take it out of --signals"):
        read(tmp_path, fleet(), signals=["id"])
    with pytest.raises(zoo.InputError, match="for tables of signals"):
        zoo.read(np.zeros((3, 8, 8)), asset_column="id")


def test_what_describes_an_asset_or_counts_its_rows_is_no_tag_or_signal(tmp_path):
    frame = fleet(40)
    extras = {"device": "model " + frame["id"], "index": np.arange(len(frame)) // len(NAMES)}
    assert_holds(read(tmp_path, frame.assign(**extras)), frame)


def test_long_format_is_aligned_within_each_asset(tmp_path):
    frame = fleet()
    frame["time"] += pd.to_timedelta(frame.index % len(NAMES), "s")
    long = frame.melt(["time", "id"], var_name="tag").assign(device=lambda x: "d" + x["id"])
    assert_holds(read(tmp_path, long.sample(frac=1, random_state=0)), frame)


@pytest.mark.parametrize("split", ["assets", "signals"])
def test_several_files_make_one_fleet(tmp_path, split):
    frame = fleet()
    parts = [part for _, part in frame.groupby("id")]
    if split == "signals":
        parts = [frame.drop(columns="heat"), frame.drop(columns="flow")]
    for number, part in enumerate(parts):
        part.to_csv(tmp_path / f"{number}.csv", index=False)
    assert_holds(zoo.read(tmp_path, asset_column="id"), frame)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(["h", "20min"]), st.booleans(), st.booleans(), st.booleans())
def test_each_asset_passes_the_repeated_hour_by_itself(step, by_asset, backwards, is_long):
    frame = fleet(14, start="2024-10-26 22:00Z", step=step)
    local = frame.assign(time=frame["time"].dt.tz_convert("Europe/Berlin").dt.tz_localize(None))
    local = local.sort_values("id", kind="stable") if by_asset else local
    local = local[::-1] if backwards else local
    local = local.melt(["time", "id"], var_name="tag") if is_long else local
    assert_holds(zoo.read(local, asset_column="id", timezone="Europe/Berlin"), frame)
