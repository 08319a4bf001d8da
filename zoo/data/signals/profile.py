"""What is known of each signal of a table: its kind, its resolution and its transform."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Self

import numpy as np
from jaxtyping import Bool, Float64, Int8, Int64

from zoo.data.serialisation import to_json_dict
from zoo.data.signals.angles import Angle
from zoo.data.signals.counters import Counter
from zoo.detector import SignalKind
from zoo.utils.files import JsonDict


@dataclasses.dataclass(frozen=True, eq=False)
class SignalProfile:
    """The result of recognition, which all assets of a fleet share.

    The field names are keys of model.json.

    Attributes:
      kinds: The `SignalKind` that the detector is told. An unwrapped angle is analog.
      steps: Each signal's resolution in the file's units, or 0 if none shows.
      decimals: A reading with at most so many decimals is rounded more coarsely than the training
        data. With -1, none is.
      counters: The signals that become rates.
      angles: The signals that are unwrapped.
      formulas: The input columns of each computed column.
      states: The columns of the states that may yet turn out to be analog.
      given_kinds: The kinds that the user gave, by the signal's name.
      given_steps: The steps that the user gave, by the signal's name.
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
        """The counters as one, with an array in each field."""
        return Counter._make(map(np.array, zip(*self.counters, strict=True)))

    @functools.cached_property
    def stacked_angles(self) -> Angle:
        """The unwrapped angles as one, with an array in each field."""
        return Angle._make(map(np.array, zip(*self.angles, strict=True)))

    @functools.cached_property
    def transformed_columns(self) -> Int64[np.ndarray, " transformed"]:
        """The columns of the counters, followed by those of the unwrapped angles."""
        return np.array([signal.column for signal in self.counters + self.angles], np.int64)

    @functools.cached_property
    def state_columns(self) -> Int64[np.ndarray, " states"]:
        """`states` as an array."""
        return np.array(self.states, np.int64)

    @functools.cached_property
    def analog(self) -> Bool[np.ndarray, " signals"]:
        """A mask of the analog signals."""
        return self.kinds == SignalKind.ANALOG.value

    @functools.cached_property
    def digits(self) -> Float64[np.ndarray, " signals"]:
        """The decimals that each signal resolves: -log10(step), or 30 if it has no step."""
        return -np.log10(np.maximum(self.steps, 1e-30))

    @functools.cached_property
    def uncentred(self) -> Bool[np.ndarray, " signals"]:
        """A mask of the angles, which are not centred because their zero has a meaning."""
        mask = self.kinds == SignalKind.ANGLE.value
        mask[[angle.column for angle in self.angles]] = True
        return mask

    def get_kind_name(self, column: int) -> str:
        """Returns a signal's kind as the user sees it, for whom an unwrapped angle is an angle."""
        return "angle" if self.uncentred[column] else SignalKind(self.kinds[column]).name.lower()

    def has_same_transforms(self, other: Self) -> bool:
        """Returns whether what a detector learned under this profile holds under `other`."""

        def list_transforms(profile: SignalProfile) -> list[object]:
            rates = [(c.column, c.timed, c.interval) for c in profile.counters]
            matters = np.isin(profile.kinds, [SignalKind.ANGLE, SignalKind.COMPUTED])
            return [rates, profile.angles, (profile.kinds * matters).tolist()]

        return list_transforms(self) == list_transforms(other)

    def to_json(self) -> JsonDict:
        """Returns the profile as model.json holds it."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        kinds = [SignalKind(kind).name.lower() for kind in self.kinds]
        return to_json_dict(fields | {"kinds": kinds, "formulas": list(self.formulas.items())})

    @classmethod
    def from_json(cls, saved: JsonDict, signals: int) -> Self:
        """Restores the result of `to_json`. Raises ValueError unless it has so many signals."""
        counters = [[c[name] for name in Counter._fields] for c in saved["counters"]]
        profile = cls(
            np.array([SignalKind[k.upper()] for k in saved["kinds"]], np.int8).reshape(signals),
            np.array(saved["steps"], np.float64).reshape(signals),
            np.array(saved["decimals"], np.int64).reshape(signals),
            tuple(Counter._make(np.nan if v is None else v for v in fields) for fields in counters),
            tuple(Angle(**angle) for angle in saved["angles"]),
            {column: tuple(inputs) for column, inputs in saved["formulas"]},
            tuple(saved["states"]),
            dict(saved["given_kinds"]),
            dict(saved["given_steps"]),
        )
        references = [angle.reference for angle in profile.angles]
        if max([*profile.transformed_columns, *profile.states, *references], default=0) >= signals:
            raise ValueError("a kind is given for a signal that the model does not have")
        return profile
