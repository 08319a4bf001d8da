"""Classification metrics: how well decisions and scores agree with labels."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from zoo.utils.files import JsonDict

# Beyond this many stored rows, scores are rounded so that equal rows can be merged.
_MAX_DISTINCT_SCORES = 500_000
_MANTISSA_STEPS = 4096


class LabelMetrics:
    """Accumulates tables of scores in bounded memory, and computes metrics.json from them.

    Rows without a label, and rows whose decision is `learning`, do not count.
    """

    def __init__(self) -> None:
        self._counts: pd.DataFrame | None = None  # The number of rows by score, label and decision.
        self._by_class: pd.DataFrame | None = None  # Per class, the faulty rows and their alarms.
        self._is_rounded = False

    def add(self, table: pd.DataFrame) -> None:
        """Counts the next rows of scores.csv. A table without a `label` column is ignored."""
        if "label" not in table:
            return
        rows = table[table["label"].notna() & (table["decision"] != "learning")]
        counts = rows[["score"]].astype(float).assign(faulty=rows["label"] == 1, rows=1)
        counts["alarm"], counts["review"] = (rows["decision"] == d for d in ("anomalous", "review"))
        if "class" in rows:
            faults = rows[counts["faulty"] & (rows["class"] != "")]
            is_alarm = faults["decision"] == "anomalous"
            by_class = is_alarm.groupby(faults["class"]).agg(["size", "sum"])
            self._by_class = pd.concat([self._by_class, by_class]).groupby(level=0).sum()
        counts = pd.concat([self._counts, _round_scores(counts) if self._is_rounded else counts])
        if len(counts) > _MAX_DISTINCT_SCORES:
            self._is_rounded, keys = True, ["score", "faulty", "review", "alarm"]
            counts = _round_scores(counts).groupby(keys, dropna=False, as_index=False).sum()
        self._counts = counts

    def result(self) -> JsonDict | None:
        """Returns the contents of metrics.json, or None if no table had labels.

        A metric that the labels leave undefined, such as recall without faults, is None.
        """
        if self._counts is None:
            return None
        from sklearn import metrics  # Takes a second to import.

        score, weight = (self._counts[name].to_numpy() for name in ("score", "rows"))
        faulty, alarm, review = self._counts[["faulty", "alarm", "review"]].to_numpy(bool).T
        finite = np.isfinite(score)

        def compute_rate(part: np.ndarray, whole: np.ndarray) -> float | None:
            return float(weight[part & whole].sum() / weight[whole].sum()) if whole.any() else None

        def compute_area(metric: Callable[..., float]) -> float | None:
            if len(set(faulty[finite])) < 2:
                return None
            return float(metric(faulty[finite], score[finite], sample_weight=weight[finite]))

        f1 = metrics.f1_score(faulty, alarm, sample_weight=weight) if any(faulty | alarm) else None
        result: JsonDict = {
            "samples": int(weight.sum()),
            "anomalous": int(weight[faulty].sum()),
            "precision": compute_rate(faulty, alarm),
            "recall": compute_rate(alarm, faulty),
            "f1": None if f1 is None else float(f1),
            "false_alarm_rate": compute_rate(alarm, ~faulty),
            "missed_alarm_rate": compute_rate(~(alarm | review), faulty),
            "review_rate": compute_rate(review, np.ones_like(faulty)),
            "auroc": compute_area(metrics.roc_auc_score),
            "average_precision": compute_area(metrics.average_precision_score),
        }
        if self._by_class is not None:
            result["recall_by_class"] = {
                name: {"samples": int(size), "recall": alarms / size}
                for name, size, alarms in self._by_class.itertuples()
            }
        return result


def _round_scores(table: pd.DataFrame) -> pd.DataFrame:
    """Rounds the scores to 12 significant bits, which barely changes their ranking."""
    mantissa, exponent = np.frexp(table["score"].to_numpy())
    mantissa = np.round(mantissa * _MANTISSA_STEPS) / _MANTISSA_STEPS
    return table.assign(score=np.ldexp(mantissa, exponent))


def compute_metrics(table: pd.DataFrame) -> JsonDict:
    """Computes the metrics of one whole table of scores.

    Args:
      table: Has the columns `score`, `decision` and `label`, and optionally `class`.

    Returns:
      The contents of metrics.json, or an empty dict if the table has no labels.
    """
    metrics = LabelMetrics()
    metrics.add(table)
    return metrics.result() or {}
