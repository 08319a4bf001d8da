import dataclasses

import numpy as np
import pandas as pd
import pytest

import zoo
from zoo import api, registry

ROWS = pd.DataFrame({"a": [10.0, 11.0, 13.0], "b": [5.0, 4.0, np.nan], "asset": "p"})


def test_a_batch_has_the_models_signals_in_its_order_and_centred():
    model = api.start(zoo.AID(), zoo.read(ROWS[["a", "b"]]))
    batch = model.batch(zoo.read(ROWS[["b", "a"]]))
    np.testing.assert_array_equal(batch.values, [[0, 0], [1, -1], [3, np.nan]])


def test_a_batch_of_images_gives_the_models_scores():
    images = zoo.read(np.random.default_rng(0).normal(40, 1, (5, 16, 16)))
    model = api.start(zoo.make_detector("frame_max"), images)
    scores = model.detector.score(model.state, model.batch(images))
    np.testing.assert_allclose(scores, zoo.score(model, images).score)


def test_a_batch_is_refused_with_a_reason():
    rows, fleet = zoo.read(ROWS[["a", "b"]]), zoo.read(ROWS, asset_column="asset")
    model = api.start(zoo.AID(), rows)
    wrong = {
        "zoo.read gives": ROWS,
        "has images": zoo.read(np.ones((2, 8, 8))),
        "nothing": rows[:0],
    }
    for reason, data in wrong.items():
        with pytest.raises(zoo.InputError, match=reason):
            model.batch(data)
    with pytest.raises(zoo.InputError, match="fleet"):
        api.start(zoo.AID(), fleet).batch(fleet)


def test_a_class_defined_again_takes_its_own_name_and_no_other(monkeypatch):
    monkeypatch.setattr(registry, "_CLASSES", dict(registry._CLASSES))
    for _ in range(2):

        @dataclasses.dataclass(frozen=True)
        class Mine:
            pass

        zoo.register("mine", Mine)
    assert type(zoo.make_detector("mine")) is Mine
    with pytest.raises(zoo.InputError, match="another detector"):
        zoo.register("aid", Mine)
