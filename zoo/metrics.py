"""How well decisions and scores agree with labels."""

from typing import Any

import numpy as np
import pandas as pd

_MOST_DISTINCT_SCORES = 500_000


class LabelMetrics:
    """Adds up tables of scores, in bounded memory. Rows with no verdict or label do not count."""

    def __init__(self) -> None:
        self._counts: pd.Series | None = None  # rows by (score, label, decision)
        self._coarse = False
        self._by_class: pd.DataFrame | None = None  # faults, and how many of them alarmed

    def add(self, table: pd.DataFrame) -> None:
        if "label" not in table:
            return
        rows = table[table["label"].notna() & (table["decision"] != "learning")]
        codes = (rows["decision"] == "anomalous").astype(np.int8) - (rows["decision"] == "review")
        if "class" in rows:
            faults = rows[(rows["label"] == 1) & (rows["class"] != "")]
            found = (
                (faults["decision"] == "anomalous").groupby(faults["class"]).agg(["size", "sum"])
            )
            self._by_class = pd.concat([self._by_class, found]).groupby(level=0).sum()
        keys = [self._rounded(rows["score"].to_numpy()), rows["label"].to_numpy(np.int8), codes]
        counts = pd.Series(1, pd.MultiIndex.from_arrays(keys), np.int64)
        self._counts = pd.concat([self._counts, counts])
        if len(self._counts) > _MOST_DISTINCT_SCORES:
            self._coarse = True
            score, *rest = (self._counts.index.get_level_values(i).to_numpy() for i in range(3))
            self._counts = self._counts.groupby([self._rounded(score), *rest], dropna=False).sum()

    def _rounded(self, scores: np.ndarray) -> np.ndarray:
        if not self._coarse:
            return scores.astype(float)
        fraction, exponent = np.frexp(scores.astype(float))
        return np.ldexp(np.round(fraction * 4096) / 4096, exponent)

    def result(self) -> dict[str, Any] | None:
        """The contents of metrics.json; None without labels. A rate of no samples is None."""
        if self._counts is None:
            return None
        from sklearn import metrics  # takes a second

        score, label, code = (self._counts.index.get_level_values(i).to_numpy() for i in range(3))
        weight = self._counts.to_numpy()
        faulty, alarm = label == 1, code == 1

        def share(part: np.ndarray, whole: np.ndarray) -> float | None:
            return float(weight[part & whole].sum() / weight[whole].sum()) if whole.any() else None

        ranked = np.isfinite(score)

        def ranking(metric: Any) -> float | None:
            if len(set(faulty[ranked])) < 2:
                return None
            return float(metric(faulty[ranked], score[ranked], sample_weight=weight[ranked]))

        f1 = metrics.f1_score(faulty, alarm, sample_weight=weight) if any(faulty | alarm) else None
        result: dict[str, Any] = {
            "samples": int(weight.sum()),
            "anomalous": int(weight[faulty].sum()),
            "precision": share(faulty, alarm),
            "recall": share(alarm, faulty),
            "f1": None if f1 is None else float(f1),
            "false_alarm_rate": share(alarm, ~faulty),
            "missed_alarm_rate": share(code == 0, faulty),
            "review_rate": share(code == -1, np.ones_like(faulty)),
            "auroc": ranking(metrics.roc_auc_score),
            "average_precision": ranking(metrics.average_precision_score),
        }
        if self._by_class is not None:
            result["recall_by_class"] = {
                name: {"samples": int(size), "recall": found / size}
                for name, size, found in self._by_class.itertuples()
            }
        return result


def compute_metrics(table: pd.DataFrame) -> dict[str, Any]:
    """The metrics of one labelled table."""
    metrics = LabelMetrics()
    metrics.add(table)
    return metrics.result() or {}
