"""What `zoo inspect` says of the kinds of signals, and of what is odd in their readings."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64

from zoo.data.signals.counters import DAY
from zoo.data.signals.profile import SignalProfile
from zoo.data.signals.recognition import (
    recognise_signals,
    select_readings,
    split_assets,
    to_seconds,
)
from zoo.data.signals.series import Readings
from zoo.data.signals.transform import SignalTransform
from zoo.data.table import SignalTable
from zoo.detector import SignalKind

_STANDSTILL_SHARE = 0.1
_SHORTEST_FREEZE = 12  # rows
_WILD_RANGES = 5  # so many times the range of the other readings lie between them and a wild one


def describe_signals(data: SignalTable) -> dict[str, Any]:
    """Returns the entries of `zoo inspect --json` on kinds. Each maps signals to what was found."""
    profile, names = recognise_signals(data), data.names
    found: dict[str, dict[str, Any]] = {
        "kinds": {name: profile.name_kind(column) for column, name in enumerate(names)},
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
    parts, seconds = split_assets(data, most=None), to_seconds(data.times)
    for column, name in enumerate(names):
        assets = [select_readings(data.values[:, column], seconds, rows) for rows in parts]
        values = np.concatenate([one.values for one in assets])
        if len(values) > 1 and not np.ptp(values):
            found["constant"][name] = float(values[0])
        elif len(values) > 1 and profile.kinds[column] not in (
            SignalKind.STATE,
            SignalKind.COUNTER,
        ):
            found["standstill"][name] = _find_standstill(assets)
            found["frozen"][name] = _find_frozen(assets)
            found["wild"][name] = _find_wild(data.values[:, column], values)
    return {
        key: kept
        for key, entries in found.items()
        if (kept := {name: entry for name, entry in entries.items() if entry is not None})
    }


def _describe_counters(data: SignalTable, profile: SignalProfile) -> dict[str, Any]:
    if not (profile.counters and len(data)):
        return {}
    codes = None if data.assets is None else pd.factorize(data.assets)[0]
    transform = SignalTransform.start(profile, 1 if codes is None else codes.max() + 1)
    rates = transform.apply(data, codes)[1].values
    return {
        data.names[one.column]: {
            "resets": one.resets,
            "falls": int(np.sum(rates[:, one.column] < 0)),
        }
        for one in profile.counters
    }


def _find_standstill(assets: list[Readings]) -> dict[str, Any] | None:
    """Returns the share of readings that rest at zero or at the lowest value, if it is large."""
    values = np.concatenate([one.values for one in assets])
    lowest = np.quantile(values, 0.02, method="lower")
    resting = (values == 0) if np.sum(values == 0) > np.sum(values == lowest) else values == lowest
    held = resting[1:] & resting[:-1]
    if held.mean() < _STANDSTILL_SHARE or held.sum() < 0.7 * resting.sum():
        return None
    hours = (np.concatenate([one.clock for one in assets]) % DAY // 3600).astype(int)
    by_hour = (np.bincount(hours, resting) / np.maximum(np.bincount(hours), 1))[np.unique(hours)]
    nightly = assets[0].timed and np.sum(by_hour > 0.9) >= 4 and np.sum(by_hour < 0.3) >= 4
    return {"share": round(float(resting.mean()), 3), "nightly": bool(nightly)}


def _find_frozen(assets: list[Readings]) -> dict[str, Any] | None:
    """Returns the stretches in which a reading stays at an ordinary value for unusually long."""
    stretches: list[tuple[int, float]] = []
    for values, clock, _ in assets:
        if len(values) < 2 * _SHORTEST_FREEZE:
            continue
        starts = np.flatnonzero(np.diff(values, prepend=np.nan))
        lengths, levels = np.diff(starts, append=len(values)), values[starts]
        low, high = np.quantile(values, [0.02, 0.98])
        ordinary = (levels > low) & (levels < high) & (levels != 0)
        if ordinary.any():
            usual = np.quantile(lengths[ordinary], 0.95, method="lower")
            frozen = ordinary & (lengths >= max(_SHORTEST_FREEZE, 10 * usual))
            stretches += zip(lengths[frozen].tolist(), clock[starts[frozen]].tolist(), strict=True)
    if not stretches:
        return None
    rows, start = max(stretches)
    when = pd.Timestamp(round(start), unit="s").isoformat() if assets[0].timed else int(start)
    return {"stretches": len(stretches), "longest": rows, "start": when}


def _find_wild(
    column: Float64[np.ndarray, " rows"], values: Float64[np.ndarray, " readings"]
) -> dict[str, Any] | None:
    """Returns how many readings lie far beyond all the others, and the farthest."""
    low = np.quantile(values, 0.01, method="higher")
    high = np.quantile(values, 0.99, method="lower")
    reach = _WILD_RANGES * (high - low)
    wild = column[(column < low - reach) | (column > high + reach)]
    if not (reach > 0 and len(wild)):
        return None
    return {"count": len(wild), "farthest": float(wild[np.abs(wild - low).argmax()])}


def explain_signals(found: Mapping[str, Any]) -> Iterator[str]:
    """Yields a sentence for each entry of `describe_signals` that a table cannot show."""
    for name, counter in found.get("counters", {}).items():
        falls = f"; falls other than a reset: {counter['falls']:,}" * bool(counter["falls"])
        resets = " that resets" * counter["resets"]
        yield f"{name!r} is a counter{resets}: its rate is judged{falls}"
    for name in (name for name, kind in found.get("kinds", {}).items() if kind == "angle"):
        angle = found.get("angles", {}).get(name, {})
        if "follows" in angle:
            yield f"{name!r} is an angle that follows {angle['follows']!r}"
        elif angle:
            yield f"{name!r} is an angle that keeps near {angle['near']:.0f} degrees"
        else:
            yield f"{name!r} is an angle that goes all the way round"
    for name, inputs in found.get("formulas", {}).items():
        yield f"{name!r} is computed from {', '.join(map(repr, inputs))}"
    for name, value in found.get("constant", {}).items():
        yield f"{name!r} is constant at {value:.10g}"
    for name, rest in found.get("standstill", {}).items():
        when = ", at night" * rest["nightly"]
        yield f"{name!r} stands still in {rest['share']:.0%} of its rows{when}"
    for name, frozen in found.get("frozen", {}).items():
        start = frozen["start"] if isinstance(frozen["start"], str) else f"row {frozen['start']}"
        others = f", the longest of {frozen['stretches']:,} stretches" * (frozen["stretches"] > 1)
        yield f"{name!r} is frozen for {frozen['longest']:,} rows from {start}{others}"
    for name, wild in found.get("wild", {}).items():
        count = "the wild value" if wild["count"] == 1 else f"{wild['count']:,} wild values, up to"
        yield f"{name!r} has {count} {wild['farthest']:.10g}"
