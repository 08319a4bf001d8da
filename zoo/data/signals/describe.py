"""Reports the kinds of a table's signals, and flaws in their readings, for `zoo inspect`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from zoo.data.signals.counters import DAY
from zoo.data.signals.profile import SignalProfile
from zoo.data.signals.readings import Readings, iter_readings, pool_values, split_by_asset
from zoo.data.signals.recognition import recognise_signals
from zoo.data.signals.segments import Vector
from zoo.data.signals.transform import SignalTransform
from zoo.data.table import SignalTable
from zoo.detector import SignalKind
from zoo.utils.files import JsonDict

_MIN_STANDSTILL_SHARE = 0.1
_MIN_FROZEN_ROWS = 12
_OUTLIER_RANGES = 5  # An outlier lies this many times the other readings' range beyond them.


def describe_signals(data: SignalTable) -> JsonDict:
    """Returns the entries of `zoo inspect --json` on kinds and flaws.

    Each entry, such as "counters" or "frozen", maps signals' names to what was found. An entry
    that would be empty is left out.
    """
    profile, names = recognise_signals(data), data.names
    entries: dict[str, JsonDict] = {
        "kinds": {name: profile.get_kind_name(column) for column, name in enumerate(names)},
        "steps": {n: step for n, step in zip(names, profile.steps.tolist(), strict=True) if step},
        "counters": _describe_counters(data, profile),
        "angles": {
            names[column]: {"near": direction % 360}
            if reference < 0
            else {"follows": names[reference], "offset": direction}
            for column, direction, reference in profile.angles
        },
        "formulas": {names[c]: [names[i] for i in of] for c, of in profile.formulas.items()},
        **{key: {} for key in ("constant", "standstill", "frozen", "wild")},
    }
    for column, assets in enumerate(iter_readings(data, split_by_asset(data))):
        name, kind, values = names[column], profile.kinds[column], pool_values(assets)
        if len(values) > 1 and not np.ptp(values):
            entries["constant"][name] = float(values[0])
        elif len(values) > 1 and kind not in (SignalKind.STATE, SignalKind.COUNTER):
            entries["standstill"] |= _find_standstill(name, assets, values)
            entries["frozen"] |= _find_frozen(name, assets)
            entries["wild"] |= _find_outliers(name, data.values[:, column], values)
    return {key: entry for key, entry in entries.items() if entry}


def _describe_counters(data: SignalTable, profile: SignalProfile) -> JsonDict:
    if not (profile.counters and len(data)):
        return {}
    codes = None if data.assets is None else pd.factorize(data.assets)[0]
    transform = SignalTransform.start(profile, 1 if codes is None else codes.max() + 1)
    falls = (transform.apply(data, codes)[1].values < 0).sum(axis=0).tolist()
    counters = profile.counters
    return {data.names[c.column]: {"resets": c.resets, "falls": falls[c.column]} for c in counters}


def _find_standstill(name: str, assets: list[Readings], values: Vector) -> JsonDict:
    """Reports the share of readings that stay at zero or at the lowest value, if it is large."""
    lowest = np.quantile(values, 0.02, method="lower")
    idle = values == (0 if np.sum(values == 0) > np.sum(values == lowest) else lowest)
    stays_idle = idle[1:] & idle[:-1]
    if stays_idle.mean() < _MIN_STANDSTILL_SHARE or stays_idle.sum() < 0.7 * idle.sum():
        return {}
    hours = (np.concatenate([asset.clock for asset in assets]) % DAY // 3600).astype(int)
    by_hour = (np.bincount(hours, idle) / np.maximum(np.bincount(hours), 1))[np.unique(hours)]
    nightly = assets[0].timed and np.sum(by_hour > 0.9) >= 4 and np.sum(by_hour < 0.3) >= 4
    return {name: {"share": round(float(idle.mean()), 3), "nightly": bool(nightly)}}


def _find_frozen(name: str, assets: list[Readings]) -> JsonDict:
    """Reports the runs in which a reading stays at an ordinary value for unusually long."""
    runs: list[tuple[int, float]] = []
    for values, clock, _ in assets:
        if len(values) < 2 * _MIN_FROZEN_ROWS:
            continue
        starts = np.flatnonzero(np.diff(values, prepend=np.nan))
        lengths, levels = np.diff(starts, append=len(values)), values[starts]
        low, high = np.quantile(values, [0.02, 0.98])
        ordinary = (levels > low) & (levels < high) & (levels != 0)
        if ordinary.any():
            usual_length = np.quantile(lengths[ordinary], 0.95, method="lower")
            frozen = ordinary & (lengths >= max(_MIN_FROZEN_ROWS, 10 * usual_length))
            runs += zip(lengths[frozen].tolist(), clock[starts[frozen]].tolist(), strict=True)
    if not runs:
        return {}
    rows, start = max(runs)
    when = pd.Timestamp(round(start), unit="s").isoformat() if assets[0].timed else int(start)
    return {name: {"stretches": len(runs), "longest": rows, "start": when}}


def _find_outliers(name: str, column: Vector, values: Vector) -> JsonDict:
    """Reports how many readings in `column` lie far beyond most `values`, and the farthest."""
    low = np.quantile(values, 0.01, method="higher")
    high = np.quantile(values, 0.99, method="lower")
    margin = _OUTLIER_RANGES * (high - low)
    outliers = column[(column < low - margin) | (column > high + margin)]
    if not (margin > 0 and len(outliers)):
        return {}
    farthest = float(outliers[np.abs(outliers - low).argmax()])
    return {name: {"count": len(outliers), "farthest": farthest}}


def explain_signals(entries: JsonDict) -> Iterator[str]:
    """Yields a sentence for each finding of `describe_signals` that a table cannot show."""
    for name, counter in entries.get("counters", {}).items():
        falls = f"; falls other than a reset: {counter['falls']:,}" * bool(counter["falls"])
        resets = " that resets" * counter["resets"]
        yield f"{name!r} is a counter{resets}: its rate is judged{falls}"
    for name in (name for name, kind in entries.get("kinds", {}).items() if kind == "angle"):
        angle = entries.get("angles", {}).get(name, {})
        if "follows" in angle:
            yield f"{name!r} is an angle that follows {angle['follows']!r}"
        elif angle:
            yield f"{name!r} is an angle that keeps near {angle['near']:.0f} degrees"
        else:
            yield f"{name!r} is an angle that goes all the way round"
    for name, inputs in entries.get("formulas", {}).items():
        yield f"{name!r} is computed from {', '.join(map(repr, inputs))}"
    for name, value in entries.get("constant", {}).items():
        yield f"{name!r} is constant at {value:.10g}"
    for name, standstill in entries.get("standstill", {}).items():
        when = ", at night" * standstill["nightly"]
        yield f"{name!r} stands still in {standstill['share']:.0%} of its rows{when}"
    for name, frozen in entries.get("frozen", {}).items():
        start = frozen["start"] if isinstance(frozen["start"], str) else f"row {frozen['start']}"
        others = f", the longest of {frozen['stretches']:,} stretches" * (frozen["stretches"] > 1)
        yield f"{name!r} is frozen for {frozen['longest']:,} rows from {start}{others}"
    for name, outliers in entries.get("wild", {}).items():
        count = outliers["count"]
        values = "the wild value" if count == 1 else f"{count:,} wild values, up to"
        yield f"{name!r} has {values} {outliers['farthest']:.10g}"
