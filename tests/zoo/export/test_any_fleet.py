import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import zoo
from tests.zoo.export.test_stablehlo import about, opened
from tests.zoo.inference.test_fleets import readings
from tests.zoo.inference.test_peers import AgainstPeers, by_pandas, polled, read
from zoo.export import export

pytestmark = pytest.mark.usefixtures("quick_compiling")


@dataclasses.dataclass(frozen=True)
class Nearest:
    """Keeps a bank as long as its asset's data, and gives a verdict with few fields."""

    batch_type: ClassVar[type] = zoo.Signals

    @classmethod
    def paper(cls):
        return cls()

    def signal_intake(self):
        return zoo.SignalIntake(time_of_day=True)

    def init(self, key, example):
        return jnp.zeros((1, example.values.shape[1]))

    def update(self, state, batch):
        return state, None

    def finish(self, state, learned, held_out):
        return jnp.concatenate([jnp.nan_to_num(part.values[part.valid]) for part in learned])

    def explain(self, state, batch):
        distances = jnp.nansum((batch.values[:, None] - state) ** 2, -1)
        score = distances.min(1) + batch.time_of_day
        return state, zoo.SignalVerdict(score, expected=state[distances.argmin(1)])

    def score(self, state, batch):
        return self.explain(state, batch)[1].score


def split(values):
    return np.float32(values), np.float32(values - np.float32(values))


def to_seconds(frame):
    return frame["time"].to_numpy().astype("datetime64[s]").astype(np.int32)


def test_assets_keep_their_own_thresholds_and_sizes_of_state(tmp_path, monkeypatch):
    monkeypatch.setitem(zoo.registry._CLASSES, "nearest", Nearest)
    frame, later = readings([300, 200]), readings([200, 200], seed=1)
    frame[["a", "b", "c"]] = (frame[["a", "b", "c"]] + 500) % 1e6
    later[["a", "b", "c"]] = (later[["a", "b", "c"]] + 500) % 1e6
    model = zoo.fit(Nearest(), frame, asset_column="unit")
    assert len(model.state.groups) == 2
    path, table = export(model, "stablehlo", tmp_path / "fleet")[0], zoo.score(model, later)
    described = about(path)
    assert list(described["plain"]["inputs"]) == ["values", "seconds", "asset"]
    assert set(described["plain"]["outputs"]) == {"score", "decision", "expected"}
    assert len({cut["high"] for cut in described["asset_thresholds"]}) == 2
    for index, name in enumerate(described["assets"]):
        selected, wanted = later[later["unit"] == name], table[table["asset"] == name]
        found = opened(path).call(
            selected[["a", "b", "c"]].to_numpy(), to_seconds(selected), np.int32(index)
        )
        decisions = [described["decisions"][str(code)] for code in found["decision"]]
        assert decisions == wanted["decision"].tolist()
        assert set(decisions) == {"normal", "anomalous"}
        np.testing.assert_allclose(found["score"], wanted["score"], rtol=1e-3, atol=1e-3)
        np.testing.assert_allclose(found["expected"], wanted.filter(like=".expected"), atol=1e-3)


def test_a_fleet_takes_its_peers_medians(tmp_path, monkeypatch):
    monkeypatch.setitem(zoo.registry._CLASSES, "against_peers", AgainstPeers)
    frame = polled(missing=0)
    model = zoo.watch(AgainstPeers(), read(frame))[0]
    path, table = export(model, "stablehlo", tmp_path / "fleet")[0], zoo.score(model, read(frame))
    names, selected = about(path)["signals"], frame["unit"] == 3
    # The levels are near 1e9, so the plain call takes what float32 leaves over too.
    assert set(about(path)["plain"]["inputs"]) == {"values", "rest", "asset", "peers", "peers_rest"}
    medians = pd.DataFrame({name: by_pandas(frame, name) for name in names})
    values, peers = (part.loc[selected, names].to_numpy() for part in (frame, medians))
    inputs = dict(
        zip(["values", "rest", "peers", "peers_rest"], split(values) + split(peers), strict=True)
    )
    inputs |= {
        "seconds": to_seconds(frame[selected]),
        "nanoseconds": np.zeros(selected.sum(), np.int32),
    }
    state = np.zeros(about(path)["live"]["state"]["shape"], np.int32)
    found = opened(f"{path}.live").call(inputs | {"asset": np.int32(3)}, state)[0]
    np.testing.assert_allclose(found["score"], table["score"][selected], atol=1e-5)
    expected = np.float64(found["expected"]) + np.float64(found["expected_rest"])
    np.testing.assert_allclose(
        expected, table[selected].filter(like=".expected"), rtol=0, atol=1e-4
    )
