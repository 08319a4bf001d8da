import numpy as np
import pandas as pd
import pytest

from zoo.data.table import SignalTable
from zoo.findings import FindingsCollector
from zoo.report.findings import render_findings
from zoo.report.page import render_page
from zoo.report.signals import SignalReport


def _score_with_fixed_limits(values, names=None, limit=3.0, timed=True):
    """Scores rows as a detector with fixed limits of plus and minus `limit` would."""
    values = np.asarray(values, float).reshape(len(values), -1)
    names = tuple(names or (f"s{signal}" for signal in range(values.shape[1])))
    times = pd.date_range("2024-01-01", periods=len(values), freq="min") if timed else None
    distance = np.nan_to_num(np.abs(values))
    alarm = distance.max(axis=1) > limit
    scores = pd.DataFrame(
        {
            "score": distance.max(axis=1),
            "decision": np.where(alarm, "anomalous", "normal"),
            "root_cause": np.where(alarm, np.array(names)[distance.argmax(axis=1)], ""),
            **{f"{name}.low": -limit for name in names},
            **{f"{name}.high": limit for name in names},
        }
    )
    return SignalTable(names, values, times), scores


def _render_sections(data, scores, cuts=(), metrics=None):
    report = SignalReport(score_unit="sigmas")
    for start, stop in zip([0, *cuts], [*cuts, len(data)], strict=True):
        report.add(data[start:stop], scores.iloc[start:stop])
    return report.render(metrics)


@pytest.fixture
def scored():
    return _score_with_fixed_limits


@pytest.fixture
def sections():
    return _render_sections


@pytest.fixture
def page():
    def render(data, scores, title="Report"):
        collector = FindingsCollector(data, plots=True)
        collector.add(data, scores)
        listed = render_findings(collector.result(), can_zoom=True)
        return render_page(title, listed + _render_sections(data, scores), title)

    return render


@pytest.fixture
def awkward_names():
    return ("</script>", "<img src=x onerror=alert(1)>", "$$x$$", "{{7*7}}", "=cmd")
