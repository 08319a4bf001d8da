"""A model of signals as one JAX function: `zoo.inference.signals` without the learning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from zoo import hooks
from zoo.abilities import Online
from zoo.data import batching
from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.data.nanoseconds import NO_TIME
from zoo.data.signal_preprocessing import FLOAT32_MAX, SignalPreprocessing
from zoo.data.signals.profile import SignalProfile
from zoo.detector import Decision, Signals, SignalVerdict
from zoo.export.graph import clock, precision
from zoo.export.graph.assets import AssetConstants, AssetStates, stack_constants, take_asset
from zoo.export.graph.precision import DoubleFloat
from zoo.export.graph.scorer import Arrays, Context, Input, Scorer
from zoo.export.graph.transform import PreparedRows, TransformState, init_transform, transform_rows
from zoo.model import Model
from zoo.utils.files import JsonDict

_BATCH_ROWS = 64
# These fields of a verdict are outputs as they are. `change_point` arises only in learning.
_COPIED_FIELDS = "root_cause", "sampling_anomaly", "flags"

Bounds = Float[Array, "n 2 signals"]


class _Carry(NamedTuple):
    contexts: list[Context]
    clock: clock.Clock
    transform: TransformState | None


class SignalScorer(Scorer[_Carry]):
    """Scores the rows of one asset a call."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        fleet, self._intake = _to_fleet(model), hooks.get_signal_intake(model.detector)
        self._profile = fleet.transform.profile if fleet.transform else None
        counters = self._profile.counters if self._profile else ()
        self._has_bounds = bool(fleet.limits or counters)
        example = fleet.example() if model.assets else fleet.shared.example()
        self._states = AssetStates(model, batching.pad(example, _BATCH_ROWS))
        self._constants, too_fine = stack_constants(fleet, self._states.moments)
        # Only an online detector's model keeps its last time, and so can tell that it had none.
        had_no_times = isinstance(model.detector, Online) and (fleet.last_times == NO_TIME).all()
        self.timed |= self._intake.time_of_day and not had_no_times
        self.timed |= any(counter.timed for counter in counters)
        values = Input(f"n, {len(fleet.names)}", np.float32, plain=True)
        rest = values._replace(plain=bool(too_fine.any()))
        self.inputs |= {"values": values, "rest": rest}
        self._add_time_inputs()
        self._asset_cutoffs = None
        if model.assets is not None:
            self.inputs["asset"] = Input("", np.int32, plain=True)
            self.metadata["assets"] = model.assets
            if self._intake.peers:
                self.inputs |= {"peers": values, "peers_rest": rest}
                self.metadata["peer_values"] = _describe_transforms(self._profile, fleet.names)
            if model.thresholds is None and fleet.asset_thresholds is not None:
                self.thresholds, pairs = None, fleet.asset_thresholds.tolist()
                self._asset_cutoffs = precision.find_cutoffs(*fleet.asset_thresholds.T)
                self.metadata["asset_thresholds"] = [{"low": lo, "high": hi} for lo, hi in pairs]
        self.metadata["signals"] = fleet.names
        self.metadata["too_fine_for_float32"] = np.array(fleet.names)[too_fine].tolist()

    def init(self, inputs: Arrays) -> _Carry:
        """Returns the carry before the asset's first row."""
        asset, transform = inputs.get("asset"), None
        if self._profile and self._constants.levels is not None:
            transform = init_transform(self._profile, take_asset(self._constants.levels, asset))
        return _Carry(self._states.init(asset), clock.init_clock(), transform)

    def make_defaults(self, given: Arrays) -> Arrays:
        """Takes a reading to equal the mean or a physical limit if it does so in float32.

        Rounding alone would otherwise raise an alarm on a set point, or on a valve at its stop.
        """
        values, constants = given["values"], take_asset(self._constants, given.get("asset"))
        rest = jnp.zeros_like(values)
        for constant in (*constants.bounds, constants.means):
            rest = jnp.where(values == constant.value, constant.rest, rest)
        return {"rest": rest, "peers_rest": jnp.zeros_like(values)}

    def is_plain_output(self, name: str) -> bool:
        """Returns False for the outputs that mean nothing without the rests or the times."""
        if name == "sampling_anomaly":
            return self.timed
        return self.inputs["rest"].plain or not name.endswith("_rest")

    def score(self, inputs: Arrays, carry: _Carry) -> tuple[Arrays, _Carry]:
        """Returns the outputs for some rows of one asset, and the carry for its next rows."""
        asset, values, transform = inputs.get("asset"), inputs["values"], carry.transform
        constants = take_asset(self._constants, asset)
        is_known = asset is None or (asset >= 0) & (asset < len(self._constants.centres.value))
        times = clock.Time(inputs["seconds"], inputs["nanoseconds"])
        next_clock, gaps = clock.track_gaps(carry.clock, times)
        finite = jnp.where(is_known & jnp.isfinite(values), values, jnp.nan)
        readings = DoubleFloat(finite, inputs["rest"])
        rows = PreparedRows(readings.subtract(constants.centres), constants.centres)
        if self._profile and transform:
            transform, rows = transform_rows(self._profile, transform, rows, readings, times)
        bounds = _centre_bounds(constants, rows) if self._has_bounds else None
        valid = jnp.ones(gaps.shape, bool)
        batch = Signals(rows.values, gaps, valid, bounds, rows.kinds, rows.steps)
        batch = self._complete_batch(batch, inputs, constants, times)
        contexts, verdict = self._states.run(asset, carry.contexts, batch)
        assert verdict.decision is not None
        cutoffs = take_asset(self._asset_cutoffs, asset) or self.cutoffs
        decision = precision.decide(cutoffs, verdict.score, verdict.decision)
        outputs = {"score": verdict.score}
        outputs["decision"] = jnp.where(is_known, decision, Decision.REVIEW.value)
        if isinstance(verdict, SignalVerdict):
            outputs |= _explain(constants, verdict, values, rows, bounds)
        return outputs, _Carry(contexts, next_clock, transform)

    def _complete_batch(
        self, batch: Signals, inputs: Arrays, constants: AssetConstants, times: clock.Time
    ) -> Signals:
        """Adds what the detector's intake asks for."""
        if self._profile and self._profile.counters and (bounds := batch.bounds) is not None:
            # A counter must not fall, so its rate's lower limit is 0 before centring.
            columns = self._profile.stacked_counters.column
            zero_rate = -jnp.nan_to_num(constants.centres.value[columns])
            low = jnp.clip(zero_rate, bounds[:, 0, columns], bounds[:, 1, columns])
            batch = batch._replace(bounds=bounds.at[:, 0, columns].set(low))
        if self._intake != hooks.PLAIN_INTAKE and batch.gaps is not None:
            batch = batch._replace(gaps=jnp.where(times.is_given, batch.gaps, jnp.nan))
        if self._intake.time_of_day:
            time_of_day = jnp.where(times.is_given, times.time_of_day, jnp.nan)
            batch = batch._replace(time_of_day=time_of_day)
        if "peers" in inputs:
            peers = DoubleFloat(inputs["peers"], inputs["peers_rest"])
            centred = peers.subtract(constants.peer_centres)
            batch = batch._replace(peers=jnp.where(jnp.isfinite(peers.value), centred, jnp.nan))
        return batch


def _to_fleet(model: Model) -> FleetPreprocessing:
    """Returns the model's preprocessing as a fleet's. One asset becomes a fleet of one."""
    if isinstance(single := model.preprocessing, FleetPreprocessing):
        return single
    assert isinstance(single, SignalPreprocessing)
    times = np.array([NO_TIME if single.last_time is None else single.last_time])
    centres = single.centres[None]
    return FleetPreprocessing(single, None, ("",), centres, times, transform=single.transform)


def _describe_transforms(profile: SignalProfile | None, names: tuple[str, ...]) -> JsonDict:
    """Returns what a caller needs to know to transform the peers' counters and angles."""
    entries: JsonDict = {}
    for column, timed, interval, *_ in profile.counters if profile else ():
        entries[names[column]] = {"kind": "counter", "interval": interval, "timed": timed}
    for column, direction, reference in profile.angles if profile else ():
        follows = names[reference] if reference >= 0 else None
        entries[names[column]] = {"kind": "angle", "direction": direction, "reference": follows}
    return entries


def _centre_bounds(constants: AssetConstants, rows: PreparedRows) -> Bounds:
    """Returns the physical limits, transformed and centred like the values."""
    offsets = jax.tree.map(jnp.nan_to_num, rows.offsets)
    sides = [side.subtract(offsets) / rows.scales for side in constants.bounds]
    sides = [jnp.broadcast_to(side, rows.values.shape) for side in sides]
    return jnp.clip(jnp.stack(sides, axis=1), -FLOAT32_MAX, FLOAT32_MAX)


def _explain(
    constants: AssetConstants,
    verdict: SignalVerdict,
    values: Float[Array, "n signals"],
    rows: PreparedRows,
    bounds: Bounds | None,
) -> Arrays:
    """Returns the fields that the verdict has, with its limits in the signals' units.

    The limits are nudged so that, in float32 too, exactly the flagged values are outside them.
    """
    fields = {name: field for name, field in verdict._asdict().items() if field is not None}
    outputs = {name: fields[name] for name in _COPIED_FIELDS if name in fields}
    for name, sign in (("low", -1), ("high", 1), ("expected", 0)):
        if (centred := fields.get(name)) is None:
            continue
        restored = DoubleFloat(centred * rows.scales).add(rows.offsets)
        value = jnp.asarray(restored.value)
        if sign and {"flags", "low", "high"} <= set(fields):
            if bounds is not None:  # A limit that lies on a physical one is exactly that number.
                for side, bound in enumerate(constants.bounds):
                    restored = optax.tree.where(centred == bounds[:, side], bound, restored)
            exceeded = fields["flags"] & (sign * rows.values > sign * centred)
            mismatch = (exceeded != (sign * values > sign * restored.value)) & jnp.isfinite(centred)
            spacing = jnp.maximum(jnp.spacing(jnp.abs(values)), np.finfo(np.float32).tiny)
            value = jnp.where(mismatch, values - sign * spacing * exceeded, restored.value)
        outputs |= {name: value, f"{name}_rest": restored.rest + (restored.value - value)}
    return outputs
