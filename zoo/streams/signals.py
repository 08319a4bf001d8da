"""A model at work on rows of signals, from one live row to a file of millions."""

from typing import Any

import jax
import numpy as np

from zoo.abilities import Growing
from zoo.data import batching
from zoo.data.kinds import Data
from zoo.data.table import SignalTable
from zoo.detector import SignalVerdict
from zoo.model import Model
from zoo.streams.stream import Stream

_BATCH_ROWS = 1024


class SignalStream(Stream):
    def __init__(self, model: Model, *, learn: bool) -> None:
        super().__init__(model, learn=learn)
        self._growing = model.detector if learn and isinstance(model.detector, Growing) else None
        self._room = 0
        self._causes = np.array([*self.preprocessing.names, ""], object)

    def select(self, data: Data) -> SignalTable:
        """`data` with the model's signals, in the model's order."""
        self._check(data)
        return self.preprocessing.select(data)

    def push(self, data: SignalTable) -> dict[str, Any]:
        data = self.select(data)
        self.preprocessing, batch = self.preprocessing.prepare(data)
        return self._columns(data, self._run(batch, len(data)), self.preprocessing)

    def _run(self, batch: Any, rows: int) -> Any:
        stepper = self._stepper
        if self._growing and self._room < rows:
            self._room = max(rows, _BATCH_ROWS)
            stepper.state = self._growing.make_room(stepper.state, self._room)
        self._room -= rows
        if rows == 1:
            return stepper.step_one(batch)
        verdicts = [stepper.step(piece) for piece in batching.pieces(batch, _BATCH_ROWS)]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:rows], *verdicts)

    def _columns(self, data: SignalTable, verdict: Any, centring: Any) -> dict[str, Any]:
        columns: dict[str, Any] = {} if data.times is None else {"time": data.times}
        if data.assets is not None:
            columns["asset"] = data.assets
        columns |= self._verdict_columns(verdict.score, verdict.decision, data.labels)
        if not isinstance(verdict, SignalVerdict):
            return columns
        if verdict.root_cause is not None:
            columns["root_cause"] = self._texts(self._causes, verdict.root_cause)
        for name in ("change_point", "sampling_anomaly"):
            if (part := getattr(verdict, name)) is not None:
                columns[name] = part
        parts = centring.in_units(data.values, verdict)
        for place, name in enumerate(self.preprocessing.names):
            for suffix, part in parts.items():
                columns[f"{name}.{suffix}"] = part[:, place]
        return columns
