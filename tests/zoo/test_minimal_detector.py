"""What the library does for a detector that has only `init`, `update` and `score`."""

import dataclasses
import json
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import zoo
from tests.plants import make_readings
from zoo.export import export

pytestmark = pytest.mark.filterwarnings("ignore::zoo.InputWarning")


@dataclasses.dataclass(frozen=True)
class Largest:
    """Scores a row by its largest reading, over the largest that the signal has had."""

    batch_type: ClassVar[type] = zoo.Signals

    @classmethod
    def paper(cls):
        return cls()

    def init(self, key, example):
        return jnp.full(example.values.shape[1], 1e-6, jnp.float32)

    def update(self, state, batch):
        sizes = jnp.nan_to_num(jnp.abs(batch.values))
        return jnp.maximum(state, jnp.where(batch.valid[:, None], sizes, 0).max(0)), {}

    def score(self, state, batch):
        return jnp.nan_to_num(jnp.abs(batch.values) / state).max(1)


def test_rows_inside_an_event_are_not_learned():
    frame = make_readings(2000)
    frame.iloc[500:1000, 0] += 1000
    events = zoo.read_events(
        pd.DataFrame({"start": frame.index[[500]], "end": frame.index[[1000]]})
    )
    data = zoo.read(frame)
    assert zoo.fit(Largest(), events.mark(data)).state[0] < 100 < zoo.fit(Largest(), data).state[0]


def test_a_row_without_readings_is_for_review():
    frame = make_readings(2003)
    frame.iloc[-3] = frame.iloc[0]
    frame.iloc[-2] = np.nan
    frame.iloc[-1] += 1000
    table = zoo.score(zoo.fit(Largest(), frame[:2000]), frame[2000:])
    assert table.decision.tolist() == ["normal", "review", "anomalous"]


@pytest.mark.parametrize(("level", "inputs"), [(0, ["values"]), (1e9, ["values", "rest"])])
def test_the_export_takes_more_bits_for_large_readings(level, inputs, tmp_path, monkeypatch):
    monkeypatch.setitem(zoo.registry._CLASSES, "largest", Largest)
    model = zoo.fit(Largest(), np.random.default_rng(0).normal(level, size=(2000, 2)))
    description = export(model, "stablehlo", tmp_path / "scorer")[-1]
    assert list(json.loads(description.read_text())["plain"]["inputs"]) == inputs
