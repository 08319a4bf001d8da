"""A fleet's model at work. Each asset has a state of its own."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from zoo import hooks
from zoo.abilities import Online
from zoo.data.assets import AssetIndex, AssetRows
from zoo.data.modality import Data
from zoo.data.table import SignalTable
from zoo.detector import Decision, Signals
from zoo.errors import warn
from zoo.inference.fleet.blocks import BlockStepper
from zoo.inference.fleet.peers import prepare_fleet
from zoo.inference.fleet.per_asset import PerAssetStepper
from zoo.inference.fleet.summary import FleetSummary
from zoo.inference.signals import SignalStream
from zoo.inference.steps import select_step
from zoo.model import FleetState, Model
from zoo.utils.text import quote_names

_BLANKS = {"score": 0, "decision": Decision.LEARNING, "root_cause": -1}


class FleetStream(SignalStream):
    def __init__(self, model: Model, *, learn: bool) -> None:
        super().__init__(model, learn=learn)
        self._roster = AssetIndex(self.preprocessing.assets)
        self._standings = FleetSummary(self.preprocessing.names)
        self._names: Any = ()  # the roster, as a column
        self._learns = learn and isinstance(model.detector, Online)
        self._known = len(self._roster)
        if self.preprocessing.asset_thresholds is not None:
            self.thresholds = model.thresholds

    def _new_stepper(self, learn: bool) -> Any:
        kind = PerAssetStepper if hooks.learns_history(self.detector) else BlockStepper
        return kind(self.detector, self._model.state, learn)

    def to_model(self) -> Model:
        state = self._stepper.state
        return dataclasses.replace(self._model, state=state, preprocessing=self.preprocessing)

    def rank_assets(self) -> pd.DataFrame:
        """The table of ranking.csv, for the rows so far."""
        return self._standings.rank_assets(self._roster).reset_index(drop=True)

    def _fresh_state(self, seed: int, example: Signals) -> FleetState:
        return FleetState(self._model.state.fresh)

    def _push(self, data: SignalTable) -> dict[str, Any]:
        before = len(self._roster)
        turns = self._roster.group_rows(data.assets)
        if len(self._roster) > before and self._learns:
            self.preprocessing = self.preprocessing.add_assets(list(self._roster))
            self._known = len(self._roster)
        elif len(self._roster) > before == self._known:
            warn(
                f"{data.source}: the model does not know {quote_names(list(self._roster)[before:])}; "
                "an unknown asset's rows are `learning`. Fit or watch with its data first"
            )
        if turns.counts[self._known :].any():
            by_row, verdict = self._judge_known(data, turns)
        else:
            by_row, verdict = self._judge(data, turns._replace(counts=turns.counts[: self._known]))
        if self.thresholds is None and (cuts := self.preprocessing.asset_thresholds) is not None:
            verdict = _cut(verdict, cuts.take(turns.codes, axis=0, mode="clip"))
        if (causes := getattr(verdict, "root_cause", None)) is None:
            causes = np.full(len(data), -1)
        decisions = self._decide(verdict.score, verdict.decision)
        self._standings.add(turns, data.times, decisions, verdict.score, causes)
        if len(self._names) < len(self._roster):
            self._names = pd.Index(list(self._roster)).array
        return self.tabulate(data, verdict, by_row) | {"asset": self._names.take(turns.codes)}

    def table(self, data: Data) -> pd.DataFrame:
        return pd.DataFrame(self.push(self.select(data)), copy=False)

    def _texts(self, names: np.ndarray, codes: Any) -> Any:
        """In pandas' own type of text, since it takes long to convert each row's."""
        return pd.Index(names.tolist()).array.take(codes)

    def _judge(self, data: SignalTable, turns: AssetRows) -> tuple[Any, Any]:
        self.preprocessing, batch, by_row, _ = prepare_fleet(self.preprocessing, data, turns)
        return by_row, self._stepper.step(batch, turns)

    def _judge_known(self, data: SignalTable, turns: AssetRows) -> tuple[Any, Any]:
        """The rows of unknown assets get no verdict."""
        rows = np.flatnonzero(turns.codes < self._known)
        shared = self.preprocessing.shared
        step = select_step(self.detector, learn=False)
        like = jax.eval_shape(step, self._model.state.fresh, self.preprocessing.example())[1]
        verdict = _no_verdict(like, len(data))
        centres, scaling = np.full(data.values.shape, np.nan), None
        if len(rows):
            by_row, found = self._judge(
                data[rows], AssetRows.from_codes(turns.codes[rows], self._known)
            )
            centres[rows] = by_row.centres
            scaling = by_row.scaling and by_row.scaling.scatter(rows, len(data))
            for whole, part in zip(*map(jax.tree.leaves, (verdict, found)), strict=True):
                whole[rows] = part
        return dataclasses.replace(shared, centres=centres, scaling=scaling), verdict


def _no_verdict(like: Any, rows: int) -> Any:
    def blank(path: tuple, one: Any) -> np.ndarray:
        fill = _BLANKS.get(path[0].name, np.nan if one.dtype.kind == "f" else 0)
        return np.full((rows, *one.shape[1:]), fill, one.dtype)

    return jax.tree.map_with_path(blank, like)


def _cut(verdict: Any, cuts: np.ndarray) -> Any:
    """Decides each row by its own asset's low and high threshold."""
    (low, high), scores = cuts.T, verdict.score.astype(np.float64)
    decided = np.select(
        [(scores >= high) & (high < np.inf), (scores <= low) & (low > -np.inf)],
        [Decision.ANOMALOUS, Decision.NORMAL],
        Decision.REVIEW,
    )
    own = verdict.decision
    return verdict._replace(decision=np.where(own >= Decision.NORMAL, decided, own))
