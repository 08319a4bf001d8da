"""Labels a solar receiver's frames by rule, as a first draft that no person has checked.

`label` splits each day into phases and applies the rules of Patra et al. (2024), whose measures
are in `rules`. `writing` saves the result as a manifest.
"""

import dataclasses

import numpy as np
import pandas as pd

from zoo.data.image_set import ImageSet
from zoo.data.operating_days import find_operating_days
from zoo.errors import InputError, warn
from zoo.labelling import rules
from zoo.settings import require

LABELLED_BY = "rule-labelled"
_MIN_FRAMES = 2 * rules.TEMPLATES
_SHORT_DAY = 0.25  # of the usual number of frames
_COLD_DAY = 0.5  # of the usual rise
_TREND = 0.03  # of the usual rise: 5 degrees where a day warms by 170
_BACKGROUND_FRAMES = 64


@dataclasses.dataclass(frozen=True)
class Rules:
    """The thresholds of the rules. The percentiles are the paper's.

    Attributes:
      trend: How far the mean may fall during a start, or rise during an end, in the pixels' unit.
        The paper allows 5 degrees. None is 3% of a usual day's rise.
      difference_percentile: R1 (a jump from the last frame) and R3 (a drift from the day's first
        frames) fire above this percentile.
      cold_percentile: R2 (a cold frame) fires below this percentile.
      edge_deviations: R4 (a sharp edge) fires this many robust standard deviations above the
        median.
    """

    trend: float | None = None
    difference_percentile: float = 99.9
    cold_percentile: float = 1.0
    edge_deviations: float = 6.0

    def __post_init__(self) -> None:
        require(self, "trend", self.trend is None or self.trend > 0, "a positive number")
        require(self, "edge_deviations", self.edge_deviations > 0, "a positive number")
        for name in ("difference_percentile", "cold_percentile"):
            require(self, name, 0 <= getattr(self, name) <= 100, "a number from 0 to 100")


def label(data: ImageSet, settings: Rules | None = None) -> pd.DataFrame:
    """Labels each frame by the rules, one site at a time.

    Args:
      data: Frames with times, of whole operating days.
      settings: The rules' thresholds. The default is `Rules()`.

    Returns:
      A manifest with a row for each frame. It also has `phase`, `rules` (all that fired; `class`
      is the first), `left_out` (why a frame has no label), `labelled_by`, and `given_label` if
      `data` has labels.

    Raises:
      InputError: The frames have no times, differ in size, or make up no whole day.
    """
    if data.times is None:
        raise InputError(
            f"{data.source} has no times, and the rules follow the day: add a time column"
        )
    sites = np.full(len(data), "", object) if data.sites is None else data.sites
    table = pd.DataFrame({"path": data.paths, "time": data.times, "site": sites})
    days = find_operating_days(data.times, sites, {})[0].numbers
    table["group"] = _name_days(table, days)
    found = pd.concat(
        _label_site(data[places], days[places], settings or Rules()).set_axis(places)
        for site in pd.unique(sites)
        if len(places := np.flatnonzero((sites == site) & data.readable))
    )
    table = table.join(found).fillna({"phase": "", "rules": "", "left_out": "unreadable"})
    judged = table["left_out"] == ""
    if not judged.any():
        raise InputError(f"{data.source} has no day of {_MIN_FRAMES} frames: give whole days")
    if len(skipped := found["left_out"][found["left_out"] != ""]):
        reasons = " or ".join(skipped.unique())
        warn(f"{data.source}: {len(skipped):,} frames get no label, for a {reasons}")
    table["label"] = (table["rules"] != "").astype("Int8").where(judged)
    table["class"] = table["rules"].str.split("+").str[0].replace("", "normal").where(judged, "")
    names = ["path", "time", "label", "class", "group", "site", "phase", "rules", "left_out"]
    table = table[names].assign(labelled_by=LABELLED_BY)
    if data.labels is not None:
        table["given_label"] = pd.Series(data.labels, dtype="Int8").where(data.labels >= 0)
    return table


def _name_days(table: pd.DataFrame, days: np.ndarray) -> pd.Series:
    """Returns the date on which each frame's day began, with the time if two days share it."""
    began = table["time"].groupby(days).transform("min")
    dates = began.dt.strftime("%Y-%m-%d")
    shared = began.groupby([table["site"], dates]).transform("nunique") > 1
    return dates.mask(shared, began.dt.strftime("%Y-%m-%d %H:%M"))


def _label_site(data: ImageSet, days: np.ndarray, settings: Rules) -> pd.DataFrame:
    _check_sizes(data)
    means = [data.pixels.image(index).mean(dtype=float) for index in data.indices]
    frames = pd.DataFrame({"index": data.indices, "day": days, "mean": means, "phase": ""})
    frames["left_out"], rise = _find_unusable_days(frames)
    names = ["R1", "R2", "R3", "R4", "trend"]
    fired = pd.DataFrame(False, frames.index, names)
    for _, day in frames[frames["left_out"] == ""].groupby("day"):
        means = day["mean"].to_numpy()
        frames.loc[day.index, "phase"] = phase = rules.find_phases(means)
        margin = settings.trend or _TREND * rise
        fired.loc[day.index, "trend"] = rules.mark_trend_reversals(means, phase, margin)
    if len(middle := frames[frames["phase"] == "middle"]):
        fired.loc[middle.index, names[:4]] = _apply_middle_rules(data, middle, settings)
    frames["rules"] = ["+".join(fired.columns[row]) for row in fired.to_numpy()]
    return frames[["phase", "rules", "left_out"]]


def _check_sizes(data: ImageSet) -> None:
    sizes = data.pixels.sizes[data.indices]
    kinds, counts = np.unique(sizes, axis=0, return_counts=True)
    height, width = kinds[counts.argmax()]
    if (differs := (sizes != (height, width)).any(axis=1)).any():
        raise InputError(
            f"{data.source}: {data.paths[differs.argmax()]} is not {height} by {width} like the "
            "other frames: resize or remove it, or give each camera a site of its own"
        )


def _find_unusable_days(frames: pd.DataFrame) -> tuple[np.ndarray, float]:
    """Returns why each frame's day is left out, or "", and a usual day's rise in the mean."""
    by_day = frames.groupby("day")["mean"]
    counts, plateaus = by_day.size(), by_day.agg(rules.find_plateau)
    short = counts < max(_MIN_FRAMES, _SHORT_DAY * counts.median())
    usual, rise = plateaus[~short].median(), (plateaus - by_day.min())[~short].median()
    cold = plateaus < usual - _COLD_DAY * rise
    reasons = np.select([short, cold], ["short day", "cold day"], "")
    return reasons[counts.index.get_indexer(pd.Index(frames["day"]))], float(rise)


def _apply_middle_rules(data: ImageSet, middle: pd.DataFrame, settings: Rules) -> np.ndarray:
    """Returns whether R1 to R4 fire on each frame, with few images in memory at a time."""
    image = data.pixels.image
    step = -(-len(middle) // _BACKGROUND_FRAMES)
    # The panel's own edges are stronger than a fault's, so R4 looks at what differs from them.
    background = np.median([image(index) for index in middle["index"].iloc[::step]], axis=0)
    scores = []
    for _, day in middle.groupby("day"):
        templates = [image(index) for index in day["index"].iloc[: rules.TEMPLATES]]
        before = templates[0]
        for index, excess in zip(day["index"], day["mean"] - day["mean"].mean(), strict=True):
            now = image(index)
            drift = np.mean([rules.measure_difference(now, template) for template in templates])
            edges = (
                rules.measure_horizontal_edges(now - background),
                rules.measure_vertical_edges(now - background),
            )
            scores.append((rules.measure_difference(now, before), excess, drift, *edges))
            before = now
    jumps, excesses, drifts, *both_edges = np.array(scores).T
    horizontal, vertical = (
        rules.mark_outliers(part, settings.edge_deviations) for part in both_edges
    )
    return np.column_stack(
        [
            jumps > np.percentile(jumps, settings.difference_percentile),
            excesses < np.percentile(excesses, settings.cold_percentile),
            drifts > np.percentile(drifts, settings.difference_percentile),
            horizontal | vertical,
        ]
    )
