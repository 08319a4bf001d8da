"""The stream for a fleet's rows."""

import dataclasses

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Float64, Int

from zoo import hooks
from zoo.abilities import Online
from zoo.data.assets import AssetIndex, AssetRows
from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.data.signal_preprocessing import SignalPreprocessing
from zoo.data.table import SignalTable
from zoo.detector import Decision, Signals, Verdict
from zoo.errors import warn
from zoo.inference.fleet.blocks import BlockStepper
from zoo.inference.fleet.peers import prepare_fleet
from zoo.inference.fleet.per_asset import PerAssetStepper
from zoo.inference.signals import TableStream
from zoo.inference.steps import select_step
from zoo.inference.stream import Column, Columns
from zoo.model import FleetState, Model
from zoo.utils.text import quote_names

# A row without a verdict has these values. Its other floats are NaN, and the rest is 0.
_EMPTY_FIELDS = {"score": 0, "decision": Decision.LEARNING, "root_cause": -1}


class FleetStream(TableStream):
    """Scores the rows of many assets, each with its own state.

    If the stream learns, a new asset joins the model. Otherwise its rows are marked `learning`.
    """

    preprocessing: FleetPreprocessing

    def __init__(self, model: Model, *, learn: bool) -> None:
        """Starts from `model`. See `make_stream` for `learn`."""
        super().__init__(model, learn=learn)
        stepper_type = PerAssetStepper if hooks.learns_history(self.detector) else BlockStepper
        self._stepper: BlockStepper | PerAssetStepper = stepper_type(
            self.detector, model.state, learn
        )
        self._adds_assets = learn and isinstance(model.detector, Online)
        # The index numbers every asset that is seen. Those that the model knows come first.
        self._asset_index = AssetIndex(self.preprocessing.assets)
        self._asset_names = pd.Index(list(self._asset_index)).array
        if self.preprocessing.asset_thresholds is not None:
            self.thresholds = model.thresholds  # If None, each asset's own thresholds decide.

    def table(self, data: SignalTable) -> pd.DataFrame:
        """Like `push`, but returns a DataFrame, which is built without copying the columns."""
        return pd.DataFrame(self.push(data), copy=False)

    def _init_state(self, seed: int, example: Signals) -> FleetState:
        return FleetState(self._model.state.fresh)

    def _take_names(self, names: np.ndarray, codes: Int[np.ndarray, " n"]) -> Column:
        # Converting the few names to pandas' string type is much faster than converting each row.
        return pd.Index(names.tolist()).array.take(codes)

    def _score_rows(self, data: SignalTable) -> Columns:
        asset_rows = self._number_assets(data)
        known = len(self.preprocessing.assets)
        if asset_rows.counts[known:].any():
            verdict, by_row = self._step_known_assets(data, asset_rows.codes, known)
        else:
            known_rows = asset_rows._replace(counts=asset_rows.counts[:known])
            verdict, by_row = self._step(data, known_rows)
        thresholds = self.preprocessing.asset_thresholds
        if self.thresholds is None and thresholds is not None:
            by_asset = thresholds.take(asset_rows.codes, axis=0, mode="clip")
            _decide_in_place(np.asarray(verdict.decision), np.asarray(verdict.score), by_asset)
        columns = self.tabulate(data, verdict, by_row)
        return columns | {"asset": self._asset_names.take(asset_rows.codes)}

    def _number_assets(self, data: SignalTable) -> AssetRows:
        """Groups the rows by asset. New assets join the model, or else cause one warning."""
        seen = len(self._asset_index)
        asset_rows = self._asset_index.group_rows(data.assets)
        if len(self._asset_index) > seen:
            names = list(self._asset_index)
            self._asset_names = pd.Index(names).array
            if self._adds_assets:
                self.preprocessing = self.preprocessing.add_assets(names)
            elif seen == len(self.preprocessing.assets):
                warn(
                    f"{data.source}: the model does not know {quote_names(names[seen:])}; "
                    "an unknown asset's rows are `learning`. Fit or watch with its data first"
                )
        return asset_rows

    def _step(
        self, data: SignalTable, asset_rows: AssetRows
    ) -> tuple[Verdict, SignalPreprocessing]:
        """Returns the verdict, and the preprocessing that converts it to the signals' units."""
        self.preprocessing, batch, by_row, _ = prepare_fleet(self.preprocessing, data, asset_rows)
        return self._stepper.step(batch, asset_rows), by_row

    def _step_known_assets(
        self, data: SignalTable, codes: Int[np.ndarray, " rows"], known: int
    ) -> tuple[Verdict, SignalPreprocessing]:
        """Like `_step`, but leaves the rows of assets numbered `known` or higher empty."""
        verdict = self._make_empty_verdict(len(data))
        centres, scaling = np.full(data.values.shape, np.nan), None
        if len(rows := np.flatnonzero(codes < known)):
            scored, by_row = self._step(data[rows], AssetRows.from_codes(codes[rows], known))
            centres[rows] = by_row.centres
            scaling = by_row.scaling and by_row.scaling.scatter(rows, len(data))
            for whole, part in zip(jax.tree.leaves(verdict), jax.tree.leaves(scored), strict=True):
                whole[rows] = part
        by_row = dataclasses.replace(self.preprocessing.shared, centres=centres, scaling=scaling)
        return verdict, by_row

    def _make_empty_verdict(self, rows: int) -> Verdict:
        def fill(path: jax.tree_util.KeyPath, field: jax.ShapeDtypeStruct) -> np.ndarray:
            value = _EMPTY_FIELDS.get(path[0].name, np.nan if field.dtype.kind == "f" else 0)
            return np.full((rows, *field.shape[1:]), value, field.dtype)

        step = select_step(self.detector, learn=False)
        shapes = jax.eval_shape(step, self._model.state.fresh, self.preprocessing.example())[1]
        return jax.tree.map_with_path(fill, shapes)


def _decide_in_place(
    decisions: Int[np.ndarray, " rows"],
    scores: Float[np.ndarray, " rows"],
    thresholds: Float64[np.ndarray, "rows 2"],
) -> None:
    """Decides as `Thresholds.decide` does, but with a low and a high threshold for each row."""
    (low, high), is_judged = thresholds.T, decisions >= Decision.NORMAL
    decisions[is_judged] = Decision.REVIEW
    decisions[is_judged & (scores <= low) & (low > -np.inf)] = Decision.NORMAL
    decisions[is_judged & (scores >= high) & (high < np.inf)] = Decision.ANOMALOUS
