"""A model of signals as one function: `zoo.streams.signals`, without the learning."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from zoo.data import batching
from zoo.detector import Decision, Signals, SignalVerdict
from zoo.export.graph import clock, exact
from zoo.export.graph.plants import Plant, plants_of
from zoo.export.graph.scorer import Arrays, Input, Scorer, Stepping, times_of
from zoo.model import Model

_PIECE = 64


class _Memory(NamedTuple):
    context: list[Array]
    clock: clock.Clock


class SignalScorer(Scorer):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        preprocessing = self.preprocessing
        self._plants, coarse = plants_of(model)
        example = batching.pad(preprocessing.example(), _PIECE)
        self._stepping = Stepping(model.detector, self._plant({}).state, example)
        shape = f"n, {len(preprocessing.names)}"
        self.inputs["values"] = Input(shape, np.float32, plain=True)
        self.inputs["rest"] = Input(shape, np.float32, plain=bool(coarse.any()))
        self._take_times()
        if model.assets is not None:
            self.inputs["asset"] = Input("", np.int32, plain=True)
            self.facts["assets"] = model.assets
        self.facts["signals"] = preprocessing.names
        self.facts["too_fine_for_float32"] = np.array(preprocessing.names)[coarse].tolist()

    def _plant(self, inputs: Arrays) -> Plant:
        if "asset" not in inputs:
            return jax.tree.map(lambda part: part[0], self._plants)
        return jax.tree.map(
            lambda part: jnp.take(part, inputs["asset"], 0, mode="clip"), self._plants
        )

    def start(self, inputs: Arrays) -> _Memory:
        return _Memory(self._stepping.context(self._plant(inputs).state), clock.stopped())

    def completed(self, given: Arrays) -> Arrays:
        """A reading is taken for the mean or a physical limit if float32 cannot tell them apart.

        Rounding alone would otherwise make an alarm of a set point, or of a valve at its stop.
        """
        values, plant = given["values"], self._plant(given)
        rest = jnp.zeros_like(values)
        for leading, its_rest in (*zip(*plant.bounds, strict=True), plant.means):
            rest = jnp.where(values == leading, its_rest, rest)
        return {"rest": rest}

    def plain_outputs(self, outputs: Arrays) -> Arrays:
        unknown = [] if self.inputs["rest"].plain else ["low_rest", "high_rest"]
        unknown += [] if self.timed else ["sampling_anomaly"]
        return {name: part for name, part in outputs.items() if name not in unknown}

    def score(self, inputs: Arrays, memory: _Memory) -> tuple[Arrays, _Memory]:
        plant, values = self._plant(inputs), inputs["values"]
        asset = inputs.get("asset", 0)
        known = (asset >= 0) & (asset < len(self._plants.centres[0]))
        centred = exact.difference((values, inputs["rest"]), plant.centres)
        centred = jnp.where(known & jnp.isfinite(values), centred, jnp.nan)
        watch, gaps = clock.gaps(memory.clock, times_of(inputs))
        bounds = None
        if self.preprocessing.limits:
            bounds = exact.difference(plant.bounds, jax.tree.map(jnp.nan_to_num, plant.centres))
            bounds = jnp.broadcast_to(bounds, (values.shape[0], *bounds.shape))
        batch = Signals(centred, gaps, jnp.ones(gaps.shape, bool), bounds)
        context, verdict = self._stepping.run(plant.state, memory.context, batch)
        decision = exact.decide(self.thresholds, verdict.score, verdict.decision)
        decision = jnp.where(known, decision, Decision.REVIEW.value)
        outputs = {"score": verdict.score, "decision": decision}
        if isinstance(verdict, SignalVerdict):
            outputs |= _explanation(plant, verdict, values, batch)
        return outputs, _Memory(context, watch)


def _explanation(plant: Plant, verdict: Any, values: Array, batch: Signals) -> Arrays:
    """The limits in the signals' units. In float32 too, a value is outside exactly if flagged."""
    outputs = {name: getattr(verdict, name) for name in ("root_cause", "sampling_anomaly", "flags")}
    for name, limit, sign in (("low", verdict.low, -1), ("high", verdict.high, 1)):
        leading, rest = exact.add((limit, 0.0), plant.centres)
        if batch.bounds is not None:  # a limit that rests on a physical one is that very number
            for side, (bound, its_rest) in enumerate(zip(*plant.bounds, strict=True)):
                on_it = limit == batch.bounds[:, side]
                leading, rest = jnp.where(on_it, bound, leading), jnp.where(on_it, its_rest, rest)
        broken = verdict.flags & (sign * batch.values > sign * limit)
        wrong = (broken != (sign * values > sign * leading)) & jnp.isfinite(limit)
        step = jnp.maximum(jnp.spacing(jnp.abs(values)), np.finfo(np.float32).tiny)
        outputs[name] = jnp.where(wrong, values - sign * step * broken, leading)
        outputs[f"{name}_rest"] = rest + (leading - outputs[name])
    return outputs
