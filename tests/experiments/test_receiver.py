import numpy as np
import pandas as pd
import pytest

from experiments.receiver import measure_quality


def test_lasting_faults_and_returns_to_normal_are_counted_apart():
    label = np.r_[np.zeros(4), np.ones(14), np.zeros(12)]
    alarm = np.isin(np.arange(30), [*range(4, 16), 18, 29])
    decision = np.where(alarm, "anomalous", "normal")
    table = pd.DataFrame({"label": label, "score": label, "decision": decision, "group": "day"})
    found = measure_quality(table, pd.Series(["start"] * 6 + ["middle"] * 24))
    assert found == pytest.approx(
        {"auroc": 1, "middle": 1, "start_end": 1, "aupr": 1}
        | {"lasting_alarms": 2 / 4, "return_alarms": 1 / 5, "false_alarms": 2 / 16}
    )
