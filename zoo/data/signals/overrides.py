"""Parses the kinds and steps with which a user overrides recognition: `--kind` and `--step`."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence

from zoo.data.signals.transform import SignalTransform
from zoo.data.table import SignalTable
from zoo.detector import SignalKind
from zoo.errors import InputError
from zoo.utils.text import find_name, quote_names

# A value for each of some signals: a mapping, or strings of the form NAME=VALUE.
Assignments = Mapping[str, str] | Mapping[str, float] | Iterable[str] | None

_KINDS = [kind.name.lower() for kind in SignalKind]


def apply_overrides(data: SignalTable, kinds: Assignments, steps: Assignments) -> SignalTable:
    """Returns `data` with these kinds and steps added to those that it has."""
    all_kinds = {**data.kinds, **parse_kinds(kinds, data.names)}
    all_steps = {**data.steps, **parse_steps(steps, data.names)}
    return dataclasses.replace(data, kinds=all_kinds, steps=all_steps)


def parse_kinds(given: Assignments, names: Sequence[str]) -> dict[str, str]:
    """Returns the kind given for each signal. Raises InputError for an unknown kind or signal."""
    kinds = {}
    for name, value in _parse_assignments("kind", given, names).items():
        kinds[name] = (value.name if isinstance(value, SignalKind) else str(value)).strip().lower()
        if kinds[name] not in _KINDS:
            raise InputError(f"--kind={name}={value} is no kind: give one of {', '.join(_KINDS)}")
    return kinds


def parse_steps(given: Assignments, names: Sequence[str]) -> dict[str, float]:
    """Returns the step given for each signal. Raises InputError for a bad step or signal."""
    steps = {}
    for name, value in _parse_assignments("step", given, names).items():
        try:
            steps[name] = float(str(value))
        except ValueError:
            steps[name] = math.nan
        if not 0 <= steps[name] < math.inf:
            raise InputError(f"--step={name}={value} is no step: give a number, or 0 for none")
    return steps


def check_overrides(
    kinds: Mapping[str, str],
    steps: Mapping[str, float],
    names: Sequence[str],
    transform: SignalTransform | None,
) -> None:
    """Raises InputError if the given kinds or steps differ from those of a model.

    Args:
      kinds: The result of `parse_kinds`.
      steps: The result of `parse_steps`.
      names: The model's signals.
      transform: The model's transform. A model without one uses no kinds, so any will do.
    """
    if transform is None:
        return
    profile = transform.profile
    for column, name in enumerate(names):
        saved = {"kind": profile.get_kind_name(column), "step": float(profile.steps[column])}
        for flag, given in (("kind", kinds.get(name)), ("step", steps.get(name))):
            if given not in (None, saved[flag]):
                raise InputError(
                    f"the model has the {flag} {saved[flag]} for {name!r}, not {given}: leave "
                    f"--{flag} out, or give a new model"
                )


def _parse_assignments(flag: str, given: Assignments, names: Sequence[str]) -> dict[str, object]:
    pairs: Iterable[tuple[object, object]]
    if isinstance(given, Mapping):
        pairs = given.items()
    else:
        texts = given if isinstance(given, list | tuple) else [] if given is None else [given]
        if bad := [text for text in texts if "=" not in str(text)]:
            raise InputError(f"--{flag}={bad[0]} is not NAME={flag.upper()}")
        pairs = [str(text).rpartition("=")[::2] for text in texts]
    values = {}
    for name, value in pairs:
        if (column := find_name(names, str(name))) is None:
            raise InputError(f"--{flag} names {name!r}: the signals are {quote_names(list(names))}")
        values[names[column]] = value
    return values
