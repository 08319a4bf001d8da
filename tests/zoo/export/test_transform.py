"""The graph prepares rows as the host does, whose code is separate and in float64."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import zoo
from tests.zoo.export.test_stablehlo import about, call_live, make_inputs
from zoo.export import export
from zoo.export.graph.precision import DoubleFloat

pytestmark = pytest.mark.usefixtures("quick_compiling")


@dataclasses.dataclass(frozen=True)
class Echo:
    """Shows what it is given, in the fields of its verdict."""

    batch_type: ClassVar[type] = zoo.Signals

    @classmethod
    def paper(cls):
        return cls()

    def signal_intake(self):
        return zoo.SignalIntake(kinds=True)

    def init(self, key, example):
        return jnp.zeros(())

    def update(self, state, batch):
        return self.judge(state, batch)

    def judge(self, state, batch):
        values, low = batch.values, batch.bounds[:, 0]
        return state, zoo.SignalVerdict(
            score=jnp.nansum(jnp.abs(values), 1) + 1000 * jnp.isnan(values).sum(1),
            decision=(values < low).any(1).astype(jnp.int8),
            root_cause=jnp.argmax(batch.kinds == zoo.SignalKind.STATE.value, 1),
            low=jnp.maximum(low, -50),
            high=1000 * batch.steps,
            expected=values / 2,
        )

    def score(self, state, batch):
        return self.judge(state, batch)[1].score

    def finish(self, state, learned, held_out):
        return state


def make_plant(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2024-03-01", periods=rows, freq="10min")
    rises, wind = rng.uniform(20, 60, rows), rng.normal(0, 25, rows).cumsum()
    columns = {
        "temperature": rng.normal(40, 3, rows),
        "pressure": rng.normal(5, 1, rows),
        "flow": rng.normal(70, 9, rows),
        "total_energy": 7e8 + rises.cumsum(),
        "daily_energy": pd.Series(rises).groupby(times.date).cumsum().to_numpy(),
        "wind_direction": wind % 360,
        "nacelle_direction": (wind + rng.normal(5, 3, rows)) % 360,
        "mast_direction": rng.normal(0, 15, rows) % 360,
        "mode": np.arange(rows) // 50 % 3 * 5.0,
    }
    return pd.DataFrame(columns, times)


def add_faults(frame, seed):
    """Returns rows with gaps, falls, missing cells, rounding, and a state that turns analog."""
    rng, frame = np.random.default_rng(seed), frame.copy()
    frame.iloc[rng.integers(len(frame), size=6), 3] -= 500
    frame.iloc[rng.integers(len(frame), size=6), 4] *= 0.6
    frame.iloc[100:150] = frame.iloc[100:150].round(2)
    frame.iloc[200:260, 0] = frame.iloc[200:260, 0].round(1).astype(np.float32).astype(float)
    frame.iloc[300:, 8] = rng.integers(40, size=len(frame) - 300)
    return frame.mask(rng.random(frame.shape) < 0.03)[rng.random(len(frame)) > 0.05]


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch, pytest.warns(match="'total_energy'"):
        patch.setitem(zoo.registry._CLASSES, "echo", Echo)
        model = zoo.fit(
            Echo(), make_plant(), limits={"flow": (50, None), "daily_energy": (0, 6000)}
        )
        return model, export(model, "stablehlo", tmp_path_factory.mktemp("kinds") / "echo")[0]


def test_the_plain_call_takes_what_counters_need(exported):
    model, path = exported
    profile = model.preprocessing.transform.profile
    assert (len(profile.counters), len(profile.angles), profile.states) == (2, 2, (8,))
    assert about(path)["plain"]["call"] == "outputs = call(values, rest, seconds)"


@pytest.mark.parametrize("seed", range(4))
def test_rates_angles_kinds_and_steps_are_those_of_the_host(exported, seed):
    (model, path), frame = exported, add_faults(make_plant(seed=seed + 1), seed)[:400]
    parts = {"values": frame.to_numpy(), "times": frame.index.to_numpy()}
    found, table = call_live(path, make_inputs(parts), 50), zoo.score(model, frame)
    np.testing.assert_allclose(found["score"], table["score"], rtol=1e-5)
    assert (found["decision"] == (table["decision"] == "anomalous")).all()
    assert frame.columns[found["root_cause"]].tolist() == table["root_cause"].tolist()
    assert table["root_cause"].nunique() == table["decision"].nunique() == 2
    assert table["temperature.high"].nunique() > 2
    for name in ("low", "high", "expected"):
        restored = np.float64(found[name]) + found[f"{name}_rest"]
        np.testing.assert_allclose(restored, table.filter(like=f".{name}"), rtol=0, atol=1e-3)


def test_rounded_numbers_are_told_from_others_in_float32():
    rng = np.random.default_rng(0)
    numbers, scale = rng.normal(size=2000) * 10.0 ** rng.integers(4, size=2000), np.array(100.0)
    rounded = numbers.round(2)
    for given in rounded, np.float32(rounded):
        assert (DoubleFloat.from_float64(given).is_integer_times(scale) == (rounded != 0)).all()
    assert not DoubleFloat.from_float64(numbers).is_integer_times(scale).any()
