"""A model at work on rows of signals, from one live row to a file of millions."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from zoo import hooks
from zoo.data import batching
from zoo.data.modality import Data
from zoo.data.signals.recognition import recognise_signals
from zoo.data.table import SignalTable
from zoo.detector import Signals, SignalVerdict, State
from zoo.inference.stream import Stream
from zoo.model import Model

_BATCH_ROWS = 1024


class SignalStream(Stream):
    def __init__(self, model: Model, *, learn: bool) -> None:
        super().__init__(model, learn=learn)
        self._grows = learn and hooks.can_grow(model.detector)
        self._room = 0
        self._causes = np.array([*self.preprocessing.names, ""], object)

    def select(self, data: Data) -> SignalTable:
        """`data` with the model's signals, in the model's order."""
        self._check(data)
        return self.preprocessing.select(data)

    def push(self, data: SignalTable) -> dict[str, Any]:
        data, parts = self.select(data), []
        while head := self.preprocessing.warmup:
            rows = head.count_until_check(data)
            if rows:
                first = data if rows == len(data) else data[:rows]
                parts.append(self._push(first))
                head = head.extend(first)
                self.preprocessing = dataclasses.replace(self.preprocessing, warmup=head)
            if rows == len(data):
                return _join_columns(parts)
            self._recognise()
            data = data[rows:]
        return _join_columns([*parts, self._push(data)])

    def _push(self, data: SignalTable) -> dict[str, Any]:
        self.preprocessing, batch = self.preprocessing.prepare(data)
        return self.tabulate(data, self._run(batch, len(data)), self.preprocessing)

    def _recognise(self) -> None:
        """Recognises the signals from the rows so far, and learns those again if need be."""
        head, known = self.preprocessing.warmup, self.preprocessing.transform.profile
        table = head.to_table(self.preprocessing.names, known)
        profile = recognise_signals(table)
        if profile.has_same_transforms(known):
            self.preprocessing = self.preprocessing.with_profile(profile, table)
        else:
            preprocessing = self.preprocessing.reset_to_profile(profile)
            state = self._fresh_state(head.seed, preprocessing.example())
            replay = type(self)(Model(self.detector, state, preprocessing), learn=True)
            replay.push(table)
            self._stepper, self._room = replay._stepper, replay._room
            self.preprocessing = replay.preprocessing
        self.preprocessing = dataclasses.replace(self.preprocessing, warmup=head.record_check())

    def _fresh_state(self, seed: int, example: Signals) -> State:
        return self.detector.init(jax.random.key(seed), example)

    def _run(self, batch: Any, rows: int) -> Any:
        stepper = self._stepper
        if self._grows and self._room < rows:
            self._room = max(rows, _BATCH_ROWS)
            stepper.state = hooks.make_room(self.detector, stepper.state, self._room)
        self._room -= rows
        if rows == 1:
            return stepper.step_one(batch)
        verdicts = [stepper.step(piece) for piece in batching.batches(batch, _BATCH_ROWS)]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:rows], *verdicts)

    def tabulate(self, data: SignalTable, verdict: Any, centring: Any) -> dict[str, Any]:
        """Returns the columns of scores.csv, for rows that `centring` has prepared."""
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
        parts = centring.to_original_units(data.values, verdict)
        for place, name in enumerate(self.preprocessing.names):
            for suffix, part in parts.items():
                columns[f"{name}.{suffix}"] = part[:, place]
        return columns


def _join_columns(parts: list[dict[str, Any]]) -> dict[str, Any]:
    if len(parts) == 1:
        return parts[0]

    def join(pieces: list[Any]) -> Any:
        if isinstance(pieces[0], np.ndarray):
            return np.concatenate(pieces)
        if isinstance(pieces[0], pd.Index):
            return pieces[0].append(pieces[1:])
        return pd.concat(map(pd.Series, pieces)).array

    return {name: join([part[name] for part in parts]) for name in parts[0]}
