"""A model of signals as one function: `zoo.streams.signals`, without the learning."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zoo import hooks
from zoo.abilities import Online
from zoo.data import batching
from zoo.detector import Decision, Signals, SignalVerdict
from zoo.export.graph import clock, exact
from zoo.export.graph.plants import Contexts, Plant, States, pick, stack_plants
from zoo.export.graph.scorer import Arrays, Input, Scorer, times_of
from zoo.model import Model

_PIECE = 64
_COPIED = "root_cause", "sampling_anomaly", "flags"  # `change_point` comes only of learning


class _Memory(NamedTuple):
    contexts: Contexts
    clock: clock.Clock


class SignalScorer(Scorer):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        preprocessing, self._intake = self.preprocessing, hooks.signal_intake(model.detector)
        self._example = preprocessing.example()
        self._states = States(model, batching.pad(self._example, _PIECE))
        self._plants, coarse = stack_plants(model, self._states)
        self.timed |= self._intake.time_of_day and not _learned_without_times(model)
        self._take_pair("values", "rest", bool(coarse.any()))
        self._take_times()
        self._cuts = None
        if model.assets is not None:
            self.inputs["asset"] = Input("", np.int32, plain=True)
            self.facts["assets"] = model.assets
            if self._intake.peers:
                self._take_pair("peers", "peers_rest", bool(coarse.any()))
            if model.thresholds is None and preprocessing.cuts is not None:
                self.thresholds, self._cuts = None, exact.rank_thresholds(*preprocessing.cuts.T)
                cuts = preprocessing.cuts.tolist()
                self.facts["asset_thresholds"] = [{"low": low, "high": high} for low, high in cuts]
        self.facts["signals"] = preprocessing.names
        self.facts["too_fine_for_float32"] = np.array(preprocessing.names)[coarse].tolist()

    def _take_pair(self, name: str, rest: str, is_coarse: bool) -> None:
        shape = f"n, {len(self.preprocessing.names)}"
        self.inputs[name] = Input(shape, np.float32, plain=True)
        self.inputs[rest] = Input(shape, np.float32, plain=is_coarse)

    def start(self, inputs: Arrays) -> _Memory:
        return _Memory(self._states.start(inputs.get("asset")), clock.stopped())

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
        watch, gaps = clock.gaps(memory.clock, times_of(inputs))
        if self._intake.time_of_day:
            gaps = jnp.where(times_of(inputs).is_given(), gaps, jnp.nan)
        readings = jnp.where(known, inputs["values"], jnp.nan), inputs["rest"]
        batch = self._make_batch(inputs, plant, readings, gaps)
        contexts, verdict = self._states.judge(asset, memory.contexts, batch)
        if self._cuts is None:
            decision = exact.decide(self.thresholds, verdict.score, verdict.decision)
        else:
            last, first = pick(self._cuts, asset)
            decision = exact.decide_by_ranks(last, first, verdict.score, verdict.decision)
        decision = jnp.where(known, decision, Decision.REVIEW.value)
        outputs = {"score": verdict.score, "decision": decision}
        if isinstance(verdict, SignalVerdict):
            outputs |= _explain(plant, verdict, inputs["values"], batch)
        return outputs, _Memory(contexts, watch)

    def _make_batch(
        self, inputs: Arrays, plant: Plant, values: exact.Pair, gaps: Float[Array, " n"]
    ) -> Signals:
        batch = Signals(_centre(values, plant.centres), gaps, jnp.ones(gaps.shape, bool))
        if self.preprocessing.limits:
            bounds = exact.difference(plant.bounds, jax.tree.map(jnp.nan_to_num, plant.centres))
            batch = batch._replace(bounds=jnp.broadcast_to(bounds, (*gaps.shape, *bounds.shape)))
        if self._intake.time_of_day:
            times = times_of(inputs)
            share = jnp.where(times.is_given(), times.share_of_day(), jnp.nan)
            batch = batch._replace(time_of_day=share)
        if "peers" in inputs:
            peers = _centre((inputs["peers"], inputs["peers_rest"]), plant.peer_centres)
            batch = batch._replace(peers=peers)
        return batch


def _learned_without_times(model: Model) -> bool:
    """Only the model of an online detector keeps the time of its last row, and so can tell."""
    preprocessing: Any = model.preprocessing
    if not isinstance(model.detector, Online):
        return False
    if model.assets is None:
        return preprocessing.last_time is None
    return bool((preprocessing.last_times == preprocessing.restarted().last_times).all())


def _centre(values: exact.Pair, centres: exact.Pair) -> Float[Array, "n signals"]:
    return jnp.where(jnp.isfinite(values[0]), exact.difference(values, centres), jnp.nan)


def _explain(plant: Plant, verdict: SignalVerdict, values: Array, batch: Signals) -> Arrays:
    """Returns the fields that the verdict has, with its limits in the signals' units.

    In float32 too, a value is outside the limits exactly if it is flagged.
    """
    outputs = {name: part for name in _COPIED if (part := getattr(verdict, name)) is not None}
    has_limits = not any(part is None for part in (verdict.flags, verdict.low, verdict.high))
    for name, sign in (("low", -1), ("high", 1), ("expected", 0)):
        if (part := getattr(verdict, name)) is None:
            continue
        leading, rest = exact.add((part, 0.0), plant.centres)
        outputs[name] = leading
        if sign and has_limits:
            if batch.bounds is not None:  # a limit on a physical one is that very number
                for side, (bound, its_rest) in enumerate(zip(*plant.bounds, strict=True)):
                    on_it = part == batch.bounds[:, side]
                    leading = jnp.where(on_it, bound, leading)
                    rest = jnp.where(on_it, its_rest, rest)
            broken = outputs["flags"] & (sign * batch.values > sign * part)
            wrong = (broken != (sign * values > sign * leading)) & jnp.isfinite(part)
            step = jnp.maximum(jnp.spacing(jnp.abs(values)), np.finfo(np.float32).tiny)
            outputs[name] = jnp.where(wrong, values - sign * step * broken, leading)
        outputs[f"{name}_rest"] = rest + (leading - outputs[name])
    return outputs
