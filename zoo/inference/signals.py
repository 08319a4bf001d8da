"""Streams for tables of signals: the part that a fleet shares, and the stream for one asset."""

import abc
import dataclasses

import jax
import numpy as np
import pandas as pd

from zoo.data.signal_preprocessing import SignalPreprocessing
from zoo.data.signals.recognition import recognise_signals
from zoo.data.table import SignalTable
from zoo.detector import Signals, SignalVerdict, State, Verdict
from zoo.inference.steps import Stepper, make_stepper
from zoo.inference.stream import Column, Columns, Stream
from zoo.model import Model

_BATCH_ROWS = 1024
# XLA unrolls a loop of one iteration, which can then round differently from the loop over a chunk.
# A single row is padded to two, so that it scores exactly as it does in a replay.
_LIVE_BATCH_ROWS = 2


class TableStream(Stream[SignalTable]):
    """The base class of `SignalStream` and `FleetStream`.

    A model that starts without data does not know which signals are counters, angles or states.
    Its preprocessing buffers the first rows, and the stream recognises the kinds from them at fixed
    row counts. If the kinds change, the buffered rows are learned again from a new state.
    """

    def __init__(self, model: Model, *, learn: bool) -> None:
        """Starts from `model`. See `make_stream` for `learn`."""
        super().__init__(model, learn=learn)
        self._cause_names = np.array([*self.preprocessing.names, ""], object)

    @abc.abstractmethod
    def _score_rows(self, data: SignalTable) -> Columns:
        """Returns the columns for rows between which the kinds of signals cannot change."""

    @abc.abstractmethod
    def _init_state(self, seed: int, example: Signals) -> State:
        """Returns a state that has learned nothing."""

    def select(self, data: SignalTable) -> SignalTable:
        """Returns `data` with the model's signals, in the model's order.

        Raises:
          InputError: The data does not fit the model, for example because a signal is absent.
        """
        self._check(data)
        return self.preprocessing.select(data)

    def push(self, data: SignalTable) -> Columns:
        """Scores the next rows, and returns their columns of scores.csv."""
        data, parts = self.select(data), []
        while warmup := self.preprocessing.warmup:
            count = warmup.count_until_check(data)
            if count:
                first = data if count == len(data) else data[:count]
                parts.append(self._score_rows(first))
                warmup = warmup.extend(first)
                self.preprocessing = dataclasses.replace(self.preprocessing, warmup=warmup)
            if count == len(data):
                return _concatenate_columns(parts)
            self._recognise_signals()
            data = data[count:]
        return _concatenate_columns([*parts, self._score_rows(data)])

    def _recognise_signals(self) -> None:
        warmup, old_profile = self.preprocessing.warmup, self.preprocessing.transform.profile
        table = warmup.to_table(self.preprocessing.names, old_profile)
        profile = recognise_signals(table)
        if profile.has_same_transforms(old_profile):
            preprocessing = self.preprocessing.with_profile(profile, table)
        else:
            preprocessing = self.preprocessing.reset_to_profile(profile)
            state = self._init_state(warmup.seed, preprocessing.example())
            replay = type(self)(Model(self.detector, state, preprocessing), learn=True)
            replay.push(table)
            self._stepper, preprocessing = replay._stepper, replay.preprocessing
        self.preprocessing = dataclasses.replace(preprocessing, warmup=warmup.record_check())

    def tabulate(
        self, data: SignalTable, verdict: Verdict, preprocessing: SignalPreprocessing
    ) -> Columns:
        """Returns the columns of scores.csv for rows that have been scored.

        Args:
          data: The rows, with the model's signals.
          verdict: The detector's verdict on each row.
          preprocessing: The preprocessing that prepared these rows. It converts the verdict's
            limits and expected values back to the signals' units.
        """
        columns: Columns = {} if data.times is None else {"time": data.times}
        if data.assets is not None:
            columns["asset"] = data.assets
        scores, decisions = np.asarray(verdict.score), np.asarray(verdict.decision)
        columns |= self._make_verdict_columns(scores, decisions, data.labels)
        if not isinstance(verdict, SignalVerdict):  # An online detector may have its own type.
            return columns
        if (causes := verdict.root_cause) is not None:
            columns["root_cause"] = self._take_names(self._cause_names, np.asarray(causes))
        for name in ("change_point", "sampling_anomaly"):
            if (part := getattr(verdict, name)) is not None:
                columns[name] = part
        parts = preprocessing.to_original_units(data.values, verdict)
        for index, name in enumerate(self.preprocessing.names):
            for suffix, part in parts.items():
                columns[f"{name}.{suffix}"] = part[:, index]
        return columns


class SignalStream(TableStream):
    """Scores the rows of one asset. The results do not depend on how the rows are chunked."""

    preprocessing: SignalPreprocessing

    def __init__(self, model: Model, *, learn: bool) -> None:
        """Starts from `model`. See `make_stream` for `learn`."""
        super().__init__(model, learn=learn)
        self._stepper: Stepper = make_stepper(model.detector, model.state, learn)

    def _score_rows(self, data: SignalTable) -> Columns:
        self.preprocessing, batch = self.preprocessing.prepare(data)
        verdict = self._stepper.run(batch, _LIVE_BATCH_ROWS if len(data) == 1 else _BATCH_ROWS)
        return self.tabulate(data, verdict, self.preprocessing)

    def _init_state(self, seed: int, example: Signals) -> State:
        return self.detector.init(jax.random.key(seed), example)


def _concatenate_columns(parts: list[Columns]) -> Columns:
    if len(parts) == 1:
        return parts[0]
    return {name: _concatenate([part[name] for part in parts]) for name in parts[0]}


def _concatenate(parts: list[Column]) -> Column:
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    if isinstance(parts[0], pd.Index):
        return parts[0].append(parts[1:])
    return pd.concat(map(pd.Series, parts)).array
