"""The Bokeh figures of the report on signals, which share one time axis.

The figures hold numbers only. Users' names stay in the HTML, where they are escaped.
"""

from typing import NamedTuple

import numpy as np
from bokeh import models
from bokeh.core.enums import PlaceType
from bokeh.models.glyph import Glyph
from bokeh.models.renderers.glyph_renderer import GlyphRenderer

from zoo.report import geometry
from zoo.report.downsampling import Extremes
from zoo.report.geometry import Range, Timeline
from zoo.report.summary import SignalSummary
from zoo.report.svg import Vector

INK, BAND, ALARM, MUTED, RULE = "#1f3a5f", "#cfe3f5", "#d1352b", "#5d6b7a", "#e6eaef"
EXPECTED = "#4c9be0"
_LOG_SCORE_ABOVE = 50
_LOG_SCORE_MIN, _LOG_SCORE_MAX = 0.3, 1e4
_AXIS_STYLE = {
    **dict.fromkeys(["axis_line_color", "major_tick_line_color", "minor_tick_line_color"]),
    "major_tick_out": 0,
    "major_label_text_color": MUTED,
    "major_label_text_font": "system-ui, sans-serif",
    "major_label_text_font_size": "11px",
}


class EventStyle(NamedTuple):
    """How an event is drawn.

    Attributes:
      lane: The label of its lane in the plot of events.
      legend: Its entry in the legend.
      colour: Its colour.
      is_shaded: Whether it is also shaded behind the score and each signal.
    """

    lane: str
    legend: str
    colour: str
    is_shaded: bool


_EVENT_STYLES = {
    "anomalous": EventStyle("Alarm", "Alarm", ALARM, False),
    "review": EventStyle("Review", "For review", "#a0612b", False),
    "labelled": EventStyle("Labelled", "Labelled fault", "#f0a020", True),
    "logged": EventStyle("Logged", "Logged event", "#4f9a3c", True),
    "change_point": EventStyle("Change", "Change point", "#8456ce", True),
    "sampling_anomaly": EventStyle("Sampling", "Unusual sampling", "#3d4854", False),
    "gap": EventStyle("Gap", "Gap in the data", "#1a9e8f", True),
    "learning": EventStyle("Learning", "Learning", "#8a96a3", True),
}


class Panel(NamedTuple):
    """The figure of one series, and what its caption must say.

    Attributes:
      figure: The figure.
      is_clipped: Whether some values are off the scale, and marked by triangles.
      is_logarithmic: Whether the vertical axis is logarithmic.
    """

    figure: models.Plot
    is_clipped: bool
    is_logarithmic: bool


class Plotter:
    """Draws the figures of one summary on a shared range, so that zooming one zooms all.

    Attributes:
      x_range: The shared range.
      events: The start and end of each span, by the style of each event that occurred.
    """

    def __init__(self, summary: SignalSummary, timeline: Timeline) -> None:
        self._series, self._timeline = summary.series, timeline
        self._has_times = summary.axis.has_times
        start, end = timeline.first.min(), timeline.last.max()
        margin = 0.01 * (end - start) or (1000 if self._has_times else 1)
        bounds = (start - margin, end + margin)
        self.x_range = models.Range1d(start=bounds[0], end=bounds[1], bounds=bounds, min_interval=1)
        spans = {n: geometry.to_spans(self._series[n].get_extremes()) for n in summary.event_rows}
        spans["gap"] = timeline.gap_start, timeline.gap_end
        self.events = {
            style: models.ColumnDataSource({"x0": spans[name][0], "x1": spans[name][1]})
            for name, style in _EVENT_STYLES.items()
            if len(spans[name][0]) or name == "anomalous"
        }

    def plot_events(self) -> models.Plot:
        """Plots each kind of event in a lane of its own."""
        plot = self._make_plot((len(self.events) - 0.5, -0.5), height=36 + 20 * len(self.events))
        for lane, (style, source) in enumerate(self.events.items()):
            # The outline keeps a single row visible among millions.
            bar = models.HBar(y=lane, height=0.55, left="x0", right="x1", line_width=1.5)
            bar.fill_color = bar.line_color = style.colour
            plot.add_glyph(source, bar)
        labels = dict(enumerate(style.lane for style in self.events))
        _add_axis(plot, models.LinearAxis(), "left", ticker=[*labels], major_label_overrides=labels)
        return plot

    def plot_score(self) -> Panel:
        """Plots the score, on a logarithmic axis if it is never negative and has high spikes."""
        score, alarms = (self._series[name].get_extremes() for name in ("score", "alarm_score"))
        lowest, highest = score.value[0].min(), score.value[1].max()
        is_log = bool(lowest >= 0 and highest > _LOG_SCORE_ABOVE)
        log_view = _LOG_SCORE_MIN, min(2 * highest, _LOG_SCORE_MAX)
        view = log_view if is_log else geometry.choose_view(score)
        return self._draw_series(self._make_value_plot(view, is_log), score, alarms, view, is_log)

    def plot_signal(self, signal: int) -> Panel:
        """Plots the signal with this index, over its limits and its expected value."""
        names = ("values", "limits", "expected", "flagged")
        values, limits, expected, flagged = (self._series[n].get_extremes(signal) for n in names)
        view = geometry.choose_view(values, limits)
        plot = self._make_value_plot(view, is_log=False)
        band = geometry.to_band(limits, self._timeline, view)
        _draw(plot, models.Patch(fill_color=BAND, line_color=None), *band)
        if not expected.is_empty:
            x, y = geometry.to_line(expected, self._timeline)
            _draw(plot, models.Line(line_color=EXPECTED, line_join="bevel"), x, y.clip(*view))
        return self._draw_series(plot, values, flagged, view, is_log=False)

    def _draw_series(
        self, plot: models.Plot, values: Extremes, flagged: Extremes, view: Range, is_log: bool
    ) -> Panel:
        x, y = geometry.to_line(values, self._timeline)
        line = _draw(plot, models.Line(line_color=INK, line_join="bevel"), x, y.clip(*view))
        plot.add_tools(self._make_hover_tool(line, view))
        # A line does not show a value that has no neighbour.
        known = ~np.isnan(y)
        alone = known & ~np.r_[False, known[:-1]] & ~np.r_[known[1:], False]
        _draw_markers(plot, x[alone], y[alone].clip(*view), "circle", INK, 3)

        flagged_x, flagged_y = geometry.to_points(flagged)
        shown = (flagged_y >= view[0]) & (flagged_y <= view[1])
        _draw_markers(plot, flagged_x[shown], flagged_y[shown], "circle", ALARM, 4)
        # A score near zero is below any logarithmic axis, and is no spike.
        above, below = y > view[1], (y < view[0]) & (not is_log)
        bottom, top = (np.geomspace if is_log else np.linspace)(*view, 21)[[1, -2]]
        _draw_markers(plot, x[above], np.full(above.sum(), top), "triangle", ALARM, 11)
        _draw_markers(plot, x[below], np.full(below.sum(), bottom), "inverted_triangle", ALARM, 11)
        return Panel(plot, bool((above | below).any()), is_log)

    def _make_plot(self, view: Range, height: int) -> models.Plot:
        """Returns an empty plot with the shared horizontal axis."""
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
            # The border is wider than any label, so that the time axes line up.
            min_border_left=76,
            min_border_right=8,
        )
        axis = _make_time_axis() if self._has_times else _make_row_axis()
        axis.ticker.desired_num_ticks = 5
        _add_axis(plot, axis, "below")
        plot.add_layout(models.Grid(dimension=0, ticker=axis.ticker, grid_line_color=RULE))
        return plot

    def _make_value_plot(self, view: Range, is_log: bool) -> models.Plot:
        """Returns a plot with both axes and the shaded events, but no series yet."""
        plot = self._make_plot(view, height=170)
        if is_log:
            plot.y_scale = models.LogScale()
        axis = models.LogAxis() if is_log else models.LinearAxis()
        axis.ticker.desired_num_ticks = 4
        # Bokeh's own labels would show 40000000.1 and 40000000.2 alike, as 4.000e+7.
        code = f"const t = +tick.toPrecision({_count_digits(view)});"
        code += " return Math.abs(t) >= 1e9 ? t.toExponential() : String(t)"
        _add_axis(plot, axis, "left", formatter=models.CustomJSTickFormatter(code=code))
        for style, source in self.events.items():
            if style.is_shaded:
                shade = models.VStrip(fill_alpha=0.14, line_alpha=0.25)
                shade.fill_color = shade.line_color = style.colour
                plot.add_glyph(source, shade)
        return plot

    def _make_hover_tool(self, line: GlyphRenderer, view: Range) -> models.HoverTool:
        code = f"return value > {view[0]} && value < {view[1]}"
        code += f" ? String(+value.toPrecision({_count_digits(view) + 2})) : 'off scale'"
        position = ("time", "@x{%F %T}") if self._has_times else ("row", "@x{0,0}")
        tool = models.HoverTool(renderers=[line], line_policy="nearest", limit=1)
        tool.tooltips = [position, ("value", "@y{custom}")]
        x_format = "datetime" if self._has_times else "numeral"
        tool.update(formatters={"@x": x_format, "@y": models.CustomJSHover(code=code)})
        return tool


def _make_time_axis() -> models.DatetimeAxis:
    formatter = models.DatetimeTickFormatter(days="%d %b", months="%b %Y")
    formatter.seconds = formatter.minsec = "%H:%M:%S"
    formatter.minutes = formatter.hourmin = formatter.hours = "%H:%M"
    return models.DatetimeAxis(formatter=formatter)


def _make_row_axis() -> models.LinearAxis:
    axis = models.LinearAxis(ticker=models.BasicTicker(min_interval=1))
    axis.update(formatter=models.NumeralTickFormatter(format="0,0"))
    return axis


def _add_axis(plot: models.Plot, axis: models.Axis, side: PlaceType, **settings: object) -> None:
    axis.update(**_AXIS_STYLE, **settings)
    plot.add_layout(axis, side)


def _count_digits(view: Range) -> int:
    """Returns the number of significant digits that tell the ticks of this view apart."""
    low, high = view
    return int(np.clip(np.log10(max(abs(low), abs(high)) / (high - low)) + 3, 3, 15))


def _draw(plot: models.Plot, glyph: Glyph, x: Vector, y: Vector) -> GlyphRenderer:
    glyph.update(x="x", y="y")
    return plot.add_glyph(models.ColumnDataSource({"x": x, "y": y}), glyph)


def _draw_markers(
    plot: models.Plot, x: Vector, y: Vector, shape: str, fill: str, size: int
) -> None:
    if len(x):
        _draw(plot, models.Scatter(marker=shape, size=size, fill_color=fill, line_color=None), x, y)
