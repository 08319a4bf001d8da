import pandas as pd
import pytest

import zoo
from experiments import leak


def test_rates_are_per_class_and_gamma_is_tuned_for_each_goal():
    table = pd.DataFrame(
        {
            "score": [0.5, 0.5, 0.5, 3, 2, 9],
            "decision": ["normal", "normal", "review", "normal", "review", "anomalous"],
            "label": [False] * 4 + [True] * 2,
        }
    ).assign(**{"detector": "any", "noise_%": 1})
    assert leak.measure_rates(table)[["FPR", "FNR"]].to_numpy().tolist() == [[25, 50]]
    tuned = leak.measure_tuned_rates(table).set_index("minimises")[["FPR", "FNR"]]
    assert tuned.T.to_dict("list") == {"FPR": [0, 50], "FNR": [25, 0], "FPR + FNR": [25, 0]}


@pytest.mark.parametrize("binary", [True, False])
def test_the_default_meets_its_targets_on_a_simulated_scene(binary):
    table = leak.watch_scenes({"ESN()": zoo.ESN()}, 1, 5, binary, masked=False, noises=(0.01, 0.1))
    little, much = leak.measure_rates(table).itertuples()
    assert little.FNR == 0 and little.FPR <= 1 and much.FPR + much.FNR <= 9
