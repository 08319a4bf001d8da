"""A model of signals as one function: `zoo.inference.signals`, without the learning."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zoo import hooks
from zoo.abilities import Online
from zoo.data import batching
from zoo.data.signals.profile import SignalProfile
from zoo.detector import Decision, Signals, SignalVerdict
from zoo.export.graph import clock, exact
from zoo.export.graph.plants import Contexts, Plant, States, pick, stack_plants
from zoo.export.graph.scorer import Arrays, Input, Scorer, times_of
from zoo.export.graph.transform import PreparedRows, TransformState, start_transform, transform_rows
from zoo.model import Model

_PIECE = 64
_COPIED = "root_cause", "sampling_anomaly", "flags"  # `change_point` comes only of learning

Bounds = Float[Array, "n 2 signals"]


class _Memory(NamedTuple):
    contexts: Contexts
    clock: clock.Clock
    transform: TransformState | None


class SignalScorer(Scorer):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        preprocessing, self._intake = self.preprocessing, hooks.get_signal_intake(model.detector)
        self._profile = preprocessing.transform and preprocessing.transform.profile
        self._counters = self._profile.counters if self._profile else ()
        self._states = States(model, batching.pad(preprocessing.example(), _PIECE))
        self._plants, coarse = stack_plants(model, self._states)
        self.timed |= self._intake.time_of_day and not _learned_without_times(model)
        self.timed |= any(counter.timed for counter in self._counters)
        self._take_pair("values", "rest", bool(coarse.any()))
        self._take_times()
        self._cuts = None
        if model.assets is not None:
            self.inputs["asset"] = Input("", np.int32, plain=True)
            self.facts["assets"] = model.assets
            if self._intake.peers:
                self._take_pair("peers", "peers_rest", bool(coarse.any()))
                self.facts["peer_values"] = _describe_transforms(self._profile, preprocessing.names)
            if model.thresholds is None and preprocessing.asset_thresholds is not None:
                self.thresholds, self._cuts = (
                    None,
                    exact.rank_thresholds(*preprocessing.asset_thresholds.T),
                )
                cuts = preprocessing.asset_thresholds.tolist()
                self.facts["asset_thresholds"] = [{"low": low, "high": high} for low, high in cuts]
        self.facts["signals"] = preprocessing.names
        self.facts["too_fine_for_float32"] = np.array(preprocessing.names)[coarse].tolist()

    def _take_pair(self, name: str, rest: str, is_coarse: bool) -> None:
        shape = f"n, {len(self.preprocessing.names)}"
        self.inputs[name] = Input(shape, np.float32, plain=True)
        self.inputs[rest] = Input(shape, np.float32, plain=is_coarse)

    def start(self, inputs: Arrays) -> _Memory:
        asset = inputs.get("asset")
        levels = pick(self._plants.levels, asset)
        transform = self._profile and start_transform(self._profile, levels)
        return _Memory(self._states.start(asset), clock.stopped(), transform)

    def completed(self, given: Arrays) -> Arrays:
        """A reading is taken for the mean or a physical limit if float32 cannot tell them apart.

        Rounding alone would otherwise make an alarm of a set point, or of a valve at its stop.
        """
        values, plant = given["values"], pick(self._plants, given.get("asset"))
        rest = jnp.zeros_like(values)
        for leading, its_rest in (*zip(*plant.bounds, strict=True), plant.means):
            rest = jnp.where(values == leading, its_rest, rest)
        return {"rest": rest, "peers_rest": jnp.zeros_like(values)}

    def plain_outputs(self, outputs: Arrays) -> Arrays:
        unknown = [] if self.inputs["rest"].plain else ["low_rest", "high_rest", "expected_rest"]
        unknown += [] if self.timed else ["sampling_anomaly"]
        return {name: part for name, part in outputs.items() if name not in unknown}

    def score(self, inputs: Arrays, memory: _Memory) -> tuple[Arrays, _Memory]:
        asset = inputs.get("asset")
        plant = pick(self._plants, asset)
        known = asset is None or (asset >= 0) & (asset < len(self._plants.centres[0]))
        values, times = inputs["values"], times_of(inputs)
        watch, gaps = clock.gaps(memory.clock, times)
        readings = jnp.where(known & jnp.isfinite(values), values, jnp.nan), inputs["rest"]
        rows = PreparedRows(exact.difference(readings, plant.centres), plant.centres)
        transform = memory.transform
        if transform:
            transform, rows = transform_rows(self._profile, transform, rows, readings, times)
        bounds = _move_bounds(plant, rows) if self.preprocessing.limits or self._counters else None
        batch = self._make_batch(inputs, plant, rows, gaps, bounds)
        contexts, verdict = self._states.judge(asset, memory.contexts, batch)
        if self._cuts is None:
            decision = exact.decide(self.thresholds, verdict.score, verdict.decision)
        else:
            last, first = pick(self._cuts, asset)
            decision = exact.decide_by_ranks(last, first, verdict.score, verdict.decision)
        decision = jnp.where(known, decision, Decision.REVIEW.value)
        outputs = {"score": verdict.score, "decision": decision}
        if isinstance(verdict, SignalVerdict):
            outputs |= _explain(plant, verdict, values, rows, bounds)
        return outputs, _Memory(contexts, watch, transform)

    def _make_batch(
        self, inputs: Arrays, plant: Plant, rows: PreparedRows, gaps: Array, bounds: Bounds | None
    ) -> Signals:
        times, fields = times_of(inputs), {"kinds": rows.kinds, "steps": rows.steps}
        if bounds is not None and self._counters:  # a counter must not fall
            columns = self._profile.stacked_counters.column
            standstill = -jnp.nan_to_num(plant.centres[0][columns])
            lows = jnp.clip(standstill, bounds[:, 0, columns], bounds[:, 1, columns])
            bounds = bounds.at[:, 0, columns].set(lows)
        if self._intake != hooks.PLAIN_INTAKE:
            gaps = jnp.where(times.is_given(), gaps, jnp.nan)
        if self._intake.time_of_day:
            fields["time_of_day"] = jnp.where(times.is_given(), times.share_of_day(), jnp.nan)
        if "peers" in inputs:
            peers = exact.difference((inputs["peers"], inputs["peers_rest"]), plant.peer_centres)
            fields["peers"] = jnp.where(jnp.isfinite(inputs["peers"]), peers, jnp.nan)
        return Signals(rows.values, gaps, jnp.ones(gaps.shape, bool), bounds, **fields)


def _learned_without_times(model: Model) -> bool:
    """Only the model of an online detector keeps the time of its last row, and so can tell."""
    preprocessing: Any = model.preprocessing
    if not isinstance(model.detector, Online):
        return False
    if model.assets is None:
        return preprocessing.last_time is None
    return bool((preprocessing.last_times == preprocessing.restart().last_times).all())


def _describe_transforms(profile: SignalProfile | None, names: tuple[str, ...]) -> dict[str, Any]:
    """Returns what a caller needs to prepare the peers' counters and angles."""
    if profile is None:
        return {}
    return {
        names[one.column]: {"kind": "counter", "interval": one.interval, "timed": one.timed}
        for one in profile.counters
    } | {
        names[column]: {
            "kind": "angle",
            "direction": direction,
            "reference": names[reference] if reference >= 0 else None,
        }
        for column, direction, reference in profile.angles
    }


def _move_bounds(plant: Plant, rows: PreparedRows) -> Bounds:
    """Returns the physical limits in the units of the prepared values."""
    offsets = jax.tree.map(jnp.nan_to_num, rows.offsets)
    sides = [exact.difference(side, offsets) for side in zip(*plant.bounds, strict=True)]
    sides = [jnp.broadcast_to(side / rows.scales, rows.values.shape) for side in sides]
    return jnp.clip(jnp.stack(sides, axis=1), -exact.LARGEST, exact.LARGEST)


def _explain(
    plant: Plant, verdict: SignalVerdict, values: Array, rows: PreparedRows, bounds: Bounds | None
) -> Arrays:
    """Returns the fields that the verdict has, with its limits in the signals' units.

    In float32 too, a value is outside the limits exactly if it is flagged.
    """
    outputs = {name: part for name in _COPIED if (part := getattr(verdict, name)) is not None}
    has_limits = not any(part is None for part in (verdict.flags, verdict.low, verdict.high))
    for name, sign in (("low", -1), ("high", 1), ("expected", 0)):
        if (part := getattr(verdict, name)) is None:
            continue
        leading, rest = exact.add((part * rows.scales, 0.0), rows.offsets)
        outputs[name] = leading
        if sign and has_limits:
            if bounds is not None:  # a limit on a physical one is that very number
                for side, (bound, its_rest) in enumerate(zip(*plant.bounds, strict=True)):
                    on_it = part == bounds[:, side]
                    leading = jnp.where(on_it, bound, leading)
                    rest = jnp.where(on_it, its_rest, rest)
            broken = outputs["flags"] & (sign * rows.values > sign * part)
            wrong = (broken != (sign * values > sign * leading)) & jnp.isfinite(part)
            step = jnp.maximum(jnp.spacing(jnp.abs(values)), np.finfo(np.float32).tiny)
            outputs[name] = jnp.where(wrong, values - sign * step * broken, leading)
        outputs[f"{name}_rest"] = rest + (leading - outputs[name])
    return outputs
