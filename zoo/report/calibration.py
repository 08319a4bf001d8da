"""The report's section on thresholds: the guarantee, the score distributions, and drift."""

import numpy as np
from bokeh.models import Range1d
from bokeh.models.annotations import Legend
from bokeh.plotting import figure

from zoo.calibration.drift import Reference
from zoo.calibration.thresholds import Thresholds
from zoo.report.page import Section, render_section
from zoo.report.plots import ALARM, INK, MUTED

_BINS = 40


def render_calibration(thresholds: Thresholds, histogram: np.ndarray | None) -> Section:
    """Renders the section on thresholds.

    Args:
      thresholds: The model's thresholds.
      histogram: The counts of this run's scores, on the edges of `thresholds.reference`. With
        None, the section has no drift check and no plot.
    """
    reference, drift, figures = thresholds.reference, None, []
    if reference and histogram is not None:
        drift = reference.drift(histogram)
        if len(reference.edges) > 1:
            figures = [_plot_distributions(thresholds, reference, histogram)]
    context = {"thresholds": thresholds, "drift": drift, "has_band": thresholds.has_review_band}
    return render_section("Thresholds", "calibration.html", figures, **context)


def _plot_distributions(
    thresholds: Thresholds, reference: Reference, histogram: np.ndarray
) -> figure:
    edges = np.array(reference.edges)
    logarithmic = edges[0] > 0 and edges[-1] > 30 * np.median(edges)
    bins = (np.geomspace if logarithmic else np.linspace)(edges[0], edges[-1], _BINS + 1)
    plot = figure(
        height=240,
        sizing_mode="stretch_width",
        x_axis_type="log" if logarithmic else "linear",
        x_axis_label="score",
        y_axis_label="share",
        x_range=Range1d(bins[0], bins[-1]),
        tools="",
        toolbar_location=None,
    )
    plot.add_layout(Legend(orientation="horizontal", border_line_color=None), "above")
    curves = {
        "normal": (np.array(reference.normal), INK),
        "anomalous": (np.array(reference.anomalous), ALARM),
        "this data": (histogram.cumsum(), MUTED),
    }
    top = 0.0
    for name, (counts, colour) in curves.items():
        if not counts[-1]:
            continue
        # Scores beyond either end are counted in the end bins.
        below = np.r_[0, np.interp(bins[1:-1], edges, counts[:-1]), counts[-1]]
        shares = np.diff(below) / counts[-1]
        top = max(top, shares.max())
        if name == "this data":
            heights = np.r_[shares, shares[-1]]
            plot.step(bins, heights, mode="after", color=colour, line_width=2, legend_label=name)
        else:
            plot.quad(bins[:-1], bins[1:], shares, 0, color=colour, alpha=0.4, legend_label=name)
    low, high = np.clip([thresholds.low, thresholds.high], bins[0], bins[-1])
    plot.quad(
        [low],
        [high],
        [top],
        [0],
        fill_color="#f0a020",
        fill_alpha=0.2,
        line_color="#a0612b",
        legend_label="review" if thresholds.has_review_band else "threshold",
    )
    return plot
