import dataclasses
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from bokeh import models

from zoo.report.signals import SignalReport
from zoo.report.summary import MAX_PLOTS


def get_text(sections):
    return " ".join(section.body.striptags() for section in sections)


def list_figures(sections):
    """Returns the figures of the events, of the score, and then of the signals."""
    return [figure for section in sections for figure in section.figures]


def get_glyph_data(figure, glyph):
    return [r.data_source.data for r in figure.renderers if isinstance(r.glyph, glyph)]


def test_the_verdict_names_the_fault(scored, sections):
    values = np.zeros((100, 2))
    values[60:71, 1] = -7.5
    verdict, *_ = sections(*scored(values, names=["flow", "head"]))
    assert "1 alarm episode, on 11.0% of the rows judged." in get_text([verdict])
    assert "01:00:00, lasted 10 min and peaked at 7.5 sigmas, with head too low" in get_text(
        [verdict]
    )


@pytest.mark.parametrize("rows", [1, 50])
@pytest.mark.parametrize(
    ("decision", "verdict"),
    [
        ("normal", "No alarm in the"),
        ("learning", "No verdict yet"),
        ("review", "left for review"),
        ("anomalous", "It began at row 1,"),
    ],
)
def test_verdict_without_times_limits_or_causes(scored, sections, rows, decision, verdict):
    data, _ = scored(np.tile([5.0, np.nan], (rows, 1)), timed=False)
    scores = pd.DataFrame({"score": 0.0, "decision": pd.Categorical([decision] * rows)})
    assert verdict in get_text(sections(data, scores))


@pytest.mark.parametrize("kept", ["low", "high", "expected", "root_cause"])
def test_any_one_part_of_a_verdict_is_enough(scored, kept):
    data, scores = scored(np.r_[np.zeros(20), 9.0, np.zeros(20)])
    scores["s0.expected"] = 0.25
    report = SignalReport()
    report.add(data, scores.filter(regex=f"score|decision|{kept}"))
    result = report.render()
    assert "peaked at a score of 9" in get_text(result) and "sigmas" not in get_text(result)
    plot = list_figures(result)[2]
    assert any((line["y"] == 0.25).all() for line in get_glyph_data(plot, models.Line)) == (
        kept == "expected"
    )
    assert bool(len(get_glyph_data(plot, models.Patch)[0]["x"])) == (kept in ("low", "high"))


def test_no_rows():
    assert "there were no rows" in get_text(SignalReport().render())


def test_misaligned_scores_are_refused(scored):
    data, scores = scored(np.zeros(5))
    with pytest.raises(ValueError, match="5 rows of data but 4"):
        SignalReport().add(data, scores[:4])


def test_undefined_metrics_are_dashes(scored, sections):
    metrics = {"samples": 5, "anomalous": 0, "precision": None, "false_alarm_rate": 0.2, "f1": 0.0}
    words = get_text(sections(*scored(np.zeros(5)), metrics=metrics))
    for part in "Precision\N{EN DASH}", "False alarms20.0%", "F10.000":
        assert part in words


@pytest.mark.parametrize("seed", range(3))
def test_chunking_changes_nothing(scored, sections, seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(9000, 40_000))
    values = rng.normal(size=(rows, 2)).round(1)
    values[rng.random(values.shape) < 0.2] = np.nan
    data, scores = scored(values)
    steps = rng.choice([1, 10_000], size=rows, p=[0.999, 0.001])
    data = dataclasses.replace(data, times=pd.to_datetime(steps.cumsum(), unit="s", utc=True))
    scores["change_point"] = rng.random(rows) < 0.5
    scores["sampling_anomaly"] = steps > 1
    cuts = np.sort([*rng.integers(0, rows, size=30), *range(8185, 8200)])

    def content(result):
        html = [re.sub(r'"p\d+"', "", section.body) for section in result]
        return html, [
            dict(d) for figure in list_figures(result) for d in get_glyph_data(figure, models.Glyph)
        ]

    np.testing.assert_equal(content(sections(data, scores, cuts)), content(sections(data, scores)))


def test_thinning_keeps_a_small_spike_on_a_large_reading(scored, sections):
    values = np.full(100_000, 4e7)
    values[54_321] += 0.1
    plot = list_figures(sections(*scored(values, limit=4e7 + 0.05, timed=False)))[2]
    (line,) = get_glyph_data(plot, models.Line)
    assert len(line["x"]) < 10_000
    assert (line["x"][line["y"].argmax()], line["y"].max()) == (54_322, 4e7 + 0.1)
    (flagged,) = get_glyph_data(plot, models.Scatter)
    assert flagged["x"].tolist() == [54_322]
    assert plot.y_range.end - plot.y_range.start < 1


def test_extreme_values_and_limits_do_not_flatten_the_plot(scored, sections):
    values = np.sin(np.arange(500.0))
    values[100] = 1e30
    data, scores = scored(values)
    scores.loc[200:400, "s0.low"] = -1e9
    result = sections(data, scores)
    plot = list_figures(result)[2]
    assert -4 < plot.y_range.start < -1 and 1 < plot.y_range.end < 4
    assert "off the scale" in get_text(result) and "1e+30" in get_text(result)


def test_events_are_spans_and_nothing_is_drawn_across_a_gap(scored, sections):
    data, scores = scored(np.sin(np.arange(100.0)))
    seconds = np.r_[0:50, 1000:1050]
    data = dataclasses.replace(data, times=pd.to_datetime(seconds, unit="s"))
    scores["change_point"] = np.isin(np.arange(100), [10, 11, 12, 70])
    result = sections(data, scores)
    events, _, plot = list_figures(result)
    lanes = [np.c_[lane["x0"], lane["x1"]] / 1000 for lane in get_glyph_data(events, models.HBar)]
    assert [lane.tolist() for lane in lanes] == [[], [[10, 12], [1020, 1020]], [[49, 1000]]]
    assert np.flatnonzero(np.isnan(get_glyph_data(plot, models.Line)[0]["y"])).tolist() == [50]
    assert np.isnan(get_glyph_data(plot, models.Patch)[0]["y"]).sum() == 2
    assert "At 2 change points" in get_text(result) and "is 15 min 51 s" in get_text(result)


def test_all_episodes_are_counted_in_flat_memory(scored):
    data, scores = scored(np.tile([4.0, 0, 0, 0, 0, 0, 0], 10_000), timed=False)
    report, sizes = SignalReport(), []
    for _ in range(10):
        report.add(data, scores)
        sizes.append(len(pickle.dumps(report)))
    assert max(sizes) - min(sizes) < 1000
    assert "100,000 alarm episodes" in get_text(report.render())


def test_many_signals_plot_the_root_cause_and_list_all(scored, sections):
    values = np.zeros((50, 200))
    values[20, 177] = 9
    *_, plots, table = sections(*scored(values))
    assert len(plots.figures) == 2 + MAX_PLOTS
    assert "<bdi>s177</bdi>" in plots.body
    assert table.body.count('<td class="name">') == 200
