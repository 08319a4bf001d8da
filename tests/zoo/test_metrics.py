import numpy as np
import pandas as pd
import pytest
from scipy import stats

from zoo import metrics


def test_rates_by_hand():
    decisions = "anomalous anomalous normal review anomalous normal normal learning normal"
    labels = [1, 1, 1, 1, 0, 0, 0, 1, np.nan]
    table = pd.DataFrame({"score": 1.0, "decision": decisions.split(), "label": labels})
    assert metrics.compute_metrics(table) == pytest.approx(
        {
            "samples": 7,
            "anomalous": 4,
            "precision": 2 / 3,
            "recall": 2 / 4,
            "f1": 4 / 7,
            "false_alarm_rate": 1 / 3,
            "missed_alarm_rate": 1 / 4,
            "review_rate": 1 / 7,
            "auroc": 0.5,
            "average_precision": 4 / 7,
        }
    )


@pytest.mark.parametrize(("max_scores", "tolerance"), [(10**6, 1e-12), (500, 1e-4)])
def test_auroc_in_chunks_equals_mann_whitney(max_scores, tolerance, monkeypatch):
    monkeypatch.setattr(metrics, "_MAX_DISTINCT_SCORES", max_scores)
    rng = np.random.default_rng(0)
    label = rng.integers(0, 2, 5000)
    score = rng.normal(label)
    table, total = (
        pd.DataFrame({"score": score, "decision": "normal", "label": label}),
        metrics.LabelMetrics(),
    )
    for start in range(0, 5000, 700):
        total.add(table[start : start + 700])
    wins = stats.mannwhitneyu(score[label == 1], score[label == 0]).statistic
    assert total.result()["auroc"] == pytest.approx(wins / np.bincount(label).prod(), abs=tolerance)


@pytest.mark.parametrize("decision", ["normal", "learning"])
def test_a_rate_of_nothing_is_none(decision):
    result = metrics.compute_metrics(
        pd.DataFrame({"score": [1.0], "decision": decision, "label": 0})
    )
    assert result["auroc"] is result["f1"] is result["recall"] is None
