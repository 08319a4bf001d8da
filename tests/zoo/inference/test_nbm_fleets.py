import numpy as np
import pandas as pd
import pytest

import zoo
from tests.zoo.export.test_stablehlo import about, opened
from zoo.export import export

pytestmark = pytest.mark.slow

ASSETS, STEPS, HEALTHY = 5, 96 * 9, 96 * 7


def solar_park(seed=0):
    """Returns inverters under the same clouds, one of which is dead for five sunny hours."""
    rng, step = np.random.default_rng(seed), np.arange(STEPS).repeat(ASSETS)
    asset = np.tile(np.arange(ASSETS), STEPS)
    sun = np.maximum(-np.cos(2 * np.pi * step / 96), 0) * rng.uniform(0.1, 1, STEPS)[step]
    dead = (asset == 2) & (abs(step - HEALTHY - 96 - 48) < 10)
    direct = 100 * sun * (1 + 0.05 * asset + 0.02 * rng.normal(size=len(step))) * ~dead
    seconds = 900 * step + rng.integers(20, size=len(step))
    columns = {
        "time": pd.Timestamp("2024-06-01") + pd.to_timedelta(seconds, unit="s"),
        "inverter": asset,
        "dc": direct,
        "ac": direct * rng.normal(0.96, 0.005, len(step)),
        "step": step,
        "dead": dead,
    }
    return pd.DataFrame(columns).sort_values("time", kind="stable", ignore_index=True)


def read(frame):
    return zoo.read(frame, asset_column="inverter", signals=["dc", "ac"])


@pytest.fixture(scope="module")
def park():
    frame = solar_park()
    later = frame.query("step >= @HEALTHY").reset_index(drop=True)
    return zoo.fit(zoo.NBM(), read(frame.query("step < @HEALTHY"))), later


def test_a_dead_inverter_is_found_among_its_peers(park):
    model, later = park
    alarms = zoo.score(model, read(later))["decision"] == "anomalous"
    assert alarms[later["dead"]].mean() > 0.8
    assert alarms[later["inverter"] != 2].mean() < 0.01
    assert alarms[~later["dead"]].mean() < 0.03


def test_a_watch_goes_on_across_saving_and_takes_a_new_asset(park, tmp_path):
    model, later = park
    new = later.query("inverter == 0 and step > @HEALTHY + 100").assign(inverter=9)
    later = pd.concat([later, new]).sort_values("time", kind="stable", ignore_index=True)
    whole, is_first = zoo.watch(model, read(later))[1], later["step"] < HEALTHY + 70
    model, first = zoo.watch(model, read(later[is_first]))
    zoo.save(model, tmp_path)
    model, second = zoo.watch(zoo.load(tmp_path), read(later[~is_first]))
    pd.testing.assert_frame_equal(pd.concat([first, second], ignore_index=True), whole)
    assert model.assets[-1] == "9"
    assert set(whole["decision"][later["inverter"] == 9]) == {"learning"}
    assert (whole["decision"][later["dead"]] == "anomalous").mean() > 0.8


def test_the_export_finds_it_too(park, tmp_path):
    model, later = park
    path, own = export(model, "stablehlo", tmp_path / "park")[0], later["inverter"] == 2
    assert about(path)["plain"]["call"] == "outputs = call(values, seconds, asset, peers)"
    found = opened(path).call(
        later.loc[own, ["dc", "ac"]].to_numpy(),
        later["time"][own].to_numpy().astype("datetime64[s]").astype(np.int32),
        np.int32(model.assets.index("2")),
        later[~own].groupby("step")[["dc", "ac"]].median().to_numpy(),
    )
    table = zoo.score(model, read(later))[own]
    np.testing.assert_allclose(found["score"], table["score"], rtol=5e-3, atol=5e-3)
    np.testing.assert_allclose(found["expected"], table.filter(like=".expected"), atol=0.01)
    assert (found["decision"][later["dead"][own].to_numpy()] == 1).mean() > 0.8
