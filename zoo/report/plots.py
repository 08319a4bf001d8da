"""Bokeh figures on one shared time axis. They hold numbers only; names stay in the HTML."""

from typing import Any, NamedTuple

import numpy as np
from bokeh import models
from bokeh.models.glyph import Glyph
from bokeh.models.renderers.glyph_renderer import GlyphRenderer

from zoo.report import geometry
from zoo.report.summary import Summary, Trace

INK, BAND, ALARM, MUTED, RULE = "#1f3a5f", "#cfe3f5", "#d1352b", "#5d6b7a", "#e6eaef"
EXPECTED = "#4c9be0"
_LOG_SCORE_ABOVE = 50
_LOG_SCORE_RANGE = (0.3, 1e4)


class Mark(NamedTuple):
    """How an event is drawn: always in a lane of its own, and if `shaded` behind each plot."""

    lane: str
    legend: str
    colour: str
    shaded: bool


MARKS = {
    "anomalous": Mark("Alarm", "Alarm", ALARM, False),
    "review": Mark("Review", "For review", "#a0612b", False),
    "labelled": Mark("Labelled", "Labelled fault", "#f0a020", True),
    "logged": Mark("Logged", "Logged event", "#4f9a3c", True),
    "change_point": Mark("Change", "Change point", "#8456ce", True),
    "sampling_anomaly": Mark("Sampling", "Unusual sampling", "#3d4854", False),
    "outage": Mark("Gap", "Gap in the data", "#1a9e8f", True),
    "learning": Mark("Learning", "Learning", "#8a96a3", True),
}


class Panel(NamedTuple):
    figure: models.Plot
    off_scale: bool
    logarithmic: bool = False


class Plotter:
    """Draws the figures of one summary, so that zooming one zooms all."""

    def __init__(self, summary: Summary) -> None:
        self._timed = summary.axis.timed
        self._time = geometry.timeline(summary)
        start, end = self._time.first.min(), self._time.last.max()
        margin = 0.01 * (end - start) or (1000 if self._timed else 1)
        bounds = (start - margin, end + margin)
        self.x_range = models.Range1d(start=bounds[0], end=bounds[1], bounds=bounds, min_interval=1)
        spans = {
            name: self._time.outages
            if name == "outage"
            else geometry.event_spans(summary.event(name))
            for name in MARKS
        }
        self._sources = {
            MARKS[name]: models.ColumnDataSource({"x0": span.start, "x1": span.end})
            for name, span in spans.items()
            if len(span.start) or name == "anomalous"
        }
        self.marks = list(self._sources)

    def events(self) -> models.Plot:
        lanes = len(self.marks)
        plot = self._plot((lanes - 0.5, -0.5), height=36 + 20 * lanes)
        for lane, (mark, source) in enumerate(self._sources.items()):
            # The outline keeps a single row visible among millions.
            bar = models.HBar(y=lane, height=0.55, left="x0", right="x1", line_width=1.5)
            bar.fill_color = bar.line_color = mark.colour
            plot.add_glyph(source, bar)
        axis = models.LinearAxis(**_AXIS)
        axis.update(
            ticker=list(range(lanes)),
            major_label_overrides={lane: mark.lane for lane, mark in enumerate(self.marks)},
        )
        plot.add_layout(axis, "left")
        return plot

    def score(self, trace: Trace) -> Panel:
        lowest, highest = trace.values.lowest.value.min(), trace.values.highest.value.max()
        if lowest >= 0 and highest > _LOG_SCORE_ABOVE:
            floor, ceiling = _LOG_SCORE_RANGE
            return self._series(trace, (floor, min(2 * highest, ceiling)), logarithmic=True)
        return self.signal(trace)

    def signal(self, trace: Trace) -> Panel:
        return self._series(trace, geometry.value_range(trace), logarithmic=False)

    def _series(self, trace: Trace, view: tuple[float, float], logarithmic: bool) -> Panel:
        plot = self._plot(view, height=170)
        _add_value_axis(plot, view, logarithmic)
        for mark, source in self._sources.items():
            if mark.shaded:
                shade = models.VStrip(fill_alpha=0.14, line_alpha=0.25)
                shade.fill_color = shade.line_color = mark.colour
                plot.add_glyph(source, shade)
        if trace.limits is not None:
            outline = geometry.band(trace.limits, self._time, view)
            _draw(plot, models.Patch(fill_color=BAND, line_color=None), *outline)
        if trace.expected is not None and trace.has_expected:
            x, y = geometry.line(trace.expected, self._time)
            _draw(plot, models.Line(line_color=EXPECTED, line_join="bevel"), x, y.clip(*view))

        x, y = geometry.line(trace.values, self._time)
        curve = _draw(plot, models.Line(line_color=INK, line_join="bevel"), x, y.clip(*view))
        plot.add_tools(self._hover(curve, view))
        known = ~np.isnan(y)
        alone = known & ~np.r_[False, known[:-1]] & ~np.r_[known[1:], False]
        _mark(plot, x[alone], y[alone].clip(*view), "circle", INK, 3)

        flagged_x, flagged_y = geometry.points(trace.flagged)
        shown = (flagged_y >= view[0]) & (flagged_y <= view[1])
        _mark(plot, flagged_x[shown], flagged_y[shown], "circle", ALARM, 4)
        # A score near zero is below any logarithmic axis, and is no spike.
        above, below = y > view[1], (y < view[0]) & (not logarithmic)
        bottom, top = (np.geomspace if logarithmic else np.linspace)(*view, 21)[[1, -2]]
        _mark(plot, x[above], np.full(above.sum(), top), "triangle", ALARM, 11)
        _mark(plot, x[below], np.full(below.sum(), bottom), "inverted_triangle", ALARM, 11)
        return Panel(plot, bool((above | below).any()), logarithmic)

    def _plot(self, view: tuple[float, float], height: int) -> models.Plot:
        zoom = models.BoxZoomTool(dimensions="width")
        plot = models.Plot(
            x_range=self.x_range,
            y_range=models.Range1d(start=view[0], end=view[1]),
            height=height,
            sizing_mode="stretch_width",
            toolbar=models.Toolbar(tools=[zoom], active_drag=zoom),
            toolbar_location=None,
            title=None,
            outline_line_color=RULE,
            # Wider than any label, so that the time axes line up.
            min_border_left=76,
            min_border_right=8,
        )
        axis = _time_axis() if self._timed else _row_axis()
        plot.add_layout(axis, "below")
        plot.add_layout(models.Grid(dimension=0, ticker=axis.ticker, grid_line_color=RULE))
        return plot

    def _hover(self, curve: GlyphRenderer, view: tuple[float, float]) -> models.HoverTool:
        reading = models.CustomJSHover(
            code=f"return value > {view[0]} && value < {view[1]}"
            f" ? String(+value.toPrecision({_digits(view) + 2})) : 'off scale'"
        )
        return models.HoverTool(
            renderers=[curve],
            tooltips=[
                ("time", "@x{%F %T}") if self._timed else ("row", "@x{0,0}"),
                ("value", "@y{custom}"),
            ],
            formatters={"@x": "datetime" if self._timed else "numeral", "@y": reading},
            line_policy="nearest",
            limit=1,
        )


_AXIS: dict[str, Any] = {
    "axis_line_color": None,
    "major_tick_line_color": None,
    "minor_tick_line_color": None,
    "major_tick_out": 0,
    "major_label_text_color": MUTED,
    "major_label_text_font": "system-ui, sans-serif",
    "major_label_text_font_size": "11px",
}
_TIME_FORMATS: dict[str, Any] = {
    **dict.fromkeys(["seconds", "minsec"], "%H:%M:%S"),
    **dict.fromkeys(["minutes", "hourmin", "hours"], "%H:%M"),
    "days": "%d %b",
    "months": "%b %Y",
}


def _time_axis() -> models.DatetimeAxis:
    axis = models.DatetimeAxis(formatter=models.DatetimeTickFormatter(**_TIME_FORMATS), **_AXIS)
    axis.ticker.desired_num_ticks = 5
    return axis


def _row_axis() -> models.LinearAxis:
    axis = models.LinearAxis(
        ticker=models.BasicTicker(min_interval=1, desired_num_ticks=5), **_AXIS
    )
    axis.update(formatter=models.NumeralTickFormatter(format="0,0"))
    return axis


def _digits(view: tuple[float, float]) -> int:
    """The significant digits that tell the ticks of this view apart."""
    low, high = view
    return int(np.clip(np.log10(max(abs(low), abs(high)) / (high - low)) + 3, 3, 15))


def _add_value_axis(plot: models.Plot, view: tuple[float, float], logarithmic: bool) -> None:
    if logarithmic:
        plot.y_scale = models.LogScale()
    axis = models.LogAxis(**_AXIS) if logarithmic else models.LinearAxis(**_AXIS)
    axis.ticker.desired_num_ticks = 4
    # Bokeh's own labels would show 40000000.1 and 40000000.2 alike, as 4.000e+7.
    formatter = models.CustomJSTickFormatter(
        code=f"const t = +tick.toPrecision({_digits(view)});"
        " return Math.abs(t) >= 1e9 ? t.toExponential() : String(t)"
    )
    axis.update(formatter=formatter)
    plot.add_layout(axis, "left")


def _draw(plot: models.Plot, glyph: Glyph, x: geometry.Vector, y: geometry.Vector) -> GlyphRenderer:
    glyph.update(x="x", y="y")
    return plot.add_glyph(models.ColumnDataSource({"x": x, "y": y}), glyph)


def _mark(
    plot: models.Plot, x: geometry.Vector, y: geometry.Vector, shape: str, colour: str, size: int
) -> None:
    if len(x):
        _draw(
            plot, models.Scatter(marker=shape, size=size, fill_color=colour, line_color=None), x, y
        )
