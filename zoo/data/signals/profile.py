"""What is known of each signal of a table: its kind, its resolution and its transform."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float64, Int8, Int64

from zoo.data.signals.angles import Angle
from zoo.data.signals.counters import Counter
from zoo.detector import SignalKind


@dataclasses.dataclass(frozen=True, eq=False)
class SignalProfile:
    """The result of recognition. All assets of a fleet share it.

    Attributes:
      kinds: The `SignalKind` that a detector is told. An unwrapped angle is analog.
      steps: Each signal's resolution in the file's units, 0 if none shows.
      decimals: A reading with at most so many is rounder than those learned; -1 for never.
      counters: The signals that become rates.
      angles: The signals that are unwrapped.
      formulas: The inputs of each computed column.
      states: The columns of the states that may yet turn out analog.
      given_kinds: The kinds that the user gave, by the signal's name.
      given_steps: The steps that the user gave.
    """

    kinds: Int8[np.ndarray, " signals"]
    steps: Float64[np.ndarray, " signals"]
    decimals: Int64[np.ndarray, " signals"]
    counters: tuple[Counter, ...] = ()
    angles: tuple[Angle, ...] = ()
    formulas: Mapping[int, tuple[int, ...]] = dataclasses.field(default_factory=dict)
    states: tuple[int, ...] = ()
    given_kinds: Mapping[str, str] = dataclasses.field(default_factory=dict)
    given_steps: Mapping[str, float] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def stacked_counters(self) -> Counter:
        """The counters, with an array in each field."""
        return Counter._make(map(np.array, zip(*self.counters, strict=True)))

    @functools.cached_property
    def stacked_angles(self) -> Angle:
        """The unwrapped angles, with an array in each field."""
        return Angle._make(map(np.array, zip(*self.angles, strict=True)))

    @functools.cached_property
    def transformed(self) -> Int64[np.ndarray, " transformed"]:
        """The columns of the counters, then those of the unwrapped angles."""
        return np.array(
            [one.column for one in self.counters] + [one.column for one in self.angles], np.int64
        )

    @functools.cached_property
    def state_columns(self) -> Int64[np.ndarray, " states"]:
        """`states`, as an array."""
        return np.array(self.states, np.int64)

    @functools.cached_property
    def uncentred(self) -> Bool[np.ndarray, " signals"]:
        """The angles, whose zero means something and so stays where it is."""
        mask = self.kinds == SignalKind.ANGLE.value
        mask[[angle.column for angle in self.angles]] = True
        return mask

    def name_kind(self, column: int) -> str:
        """Returns a signal's kind as the user knows it, by which an unwrapped angle is an angle."""
        if any(angle.column == column for angle in self.angles):
            return "angle"
        return SignalKind(self.kinds[column]).name.lower()

    def has_same_transforms(self, other: Self) -> bool:
        """Returns whether what a detector learned under one profile holds under the other."""

        def transforms(profile: SignalProfile) -> list[tuple[float, ...]]:
            rates = [(one.column, one.timed, one.interval) for one in profile.counters]
            apart = np.isin(profile.kinds, [SignalKind.ANGLE, SignalKind.COMPUTED])
            return [*rates, *profile.angles, tuple((profile.kinds * apart).tolist())]

        return transforms(self) == transforms(other)

    def to_json(self) -> dict[str, Any]:
        """Returns the profile as it is kept in model.json."""
        return {
            "kinds": [SignalKind(kind).name.lower() for kind in self.kinds],
            "steps": self.steps.tolist(),
            "decimals": self.decimals.tolist(),
            "counters": [_replace_nan(counter._asdict()) for counter in self.counters],
            "angles": [angle._asdict() for angle in self.angles],
            "formulas": [[column, list(inputs)] for column, inputs in self.formulas.items()],
            "given_kinds": dict(self.given_kinds),
            "given_steps": dict(self.given_steps),
            "states": list(self.states),
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any], width: int) -> Self:
        """Returns the profile that `to_json` wrote. Raises ValueError if it is not of `width`."""
        profile = cls(
            np.array([SignalKind[kind.upper()] for kind in saved["kinds"]], np.int8).reshape(width),
            np.array(saved["steps"], np.float64).reshape(width),
            np.array(saved["decimals"], np.int64).reshape(width),
            tuple(Counter(**_restore_nan(counter)) for counter in saved["counters"]),
            tuple(Angle(**angle) for angle in saved["angles"]),
            {column: tuple(inputs) for column, inputs in saved["formulas"]},
            tuple(saved["states"]),
            dict(saved["given_kinds"]),
            dict(saved["given_steps"]),
        )
        references = [angle.reference for angle in profile.angles]
        if max([*profile.transformed, *profile.states, *references], default=0) >= width:
            raise ValueError("a kind is given for a signal that the model does not have")
        return profile


def _replace_nan(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: None if np.isnan(value) else value for name, value in fields.items()}


def _restore_nan(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.nan if value is None else value for name, value in fields.items()}
