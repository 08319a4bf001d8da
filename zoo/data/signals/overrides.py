"""The kinds and steps that a user gives in place of those recognised."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence

from zoo.data.signals.transform import SignalTransform
from zoo.data.table import SignalTable
from zoo.detector import SignalKind
from zoo.errors import InputError
from zoo.utils.text import find_name, quote_names

Assignments = Mapping[str, str] | Mapping[str, float] | Iterable[str] | None
"""A value for each of some signals: a mapping, or texts of the form NAME=VALUE."""

_KINDS = [kind.name.lower() for kind in SignalKind]


def apply_overrides(data: SignalTable, kinds: Assignments, steps: Assignments) -> SignalTable:
    """Returns `data` with these kinds and steps, beside any that it has."""
    return dataclasses.replace(
        data,
        kinds={**data.kinds, **parse_kinds(kinds, data.names)},
        steps={**data.steps, **parse_steps(steps, data.names)},
    )


def parse_kinds(given: Assignments, names: Sequence[str]) -> dict[str, str]:
    """Returns the kind given for each signal. Raises InputError for an unknown kind or signal."""
    kinds = {}
    for name, value in _split("kind", given, names).items():
        kinds[name] = (value.name if isinstance(value, SignalKind) else str(value)).strip().lower()
        if kinds[name] not in _KINDS:
            raise InputError(f"--kind={name}={value} is no kind: give one of {', '.join(_KINDS)}")
    return kinds


def parse_steps(given: Assignments, names: Sequence[str]) -> dict[str, float]:
    """Returns the step given for each signal. Raises InputError for a bad step or signal."""
    steps = {}
    for name, value in _split("step", given, names).items():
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
    """Raises InputError unless a model of these signals has the kinds and steps that are given."""
    if transform is None:
        return
    profile = transform.profile
    for column, name in enumerate(names):
        own = {"kind": profile.name_kind(column), "step": float(profile.steps[column])}
        for flag, given in (("kind", kinds.get(name)), ("step", steps.get(name))):
            if given not in (None, own[flag]):
                raise InputError(
                    f"the model has the {flag} {own[flag]} for {name!r}, not {given}: leave "
                    f"--{flag} out, or give a new model"
                )


def _split(flag: str, given: Assignments, names: Sequence[str]) -> dict[str, object]:
    pairs: Iterable[tuple[object, object]]
    if isinstance(given, Mapping):
        pairs = given.items()
    else:
        texts = given if isinstance(given, list | tuple) else [] if given is None else [given]
        if bad := [text for text in texts if "=" not in str(text)]:
            raise InputError(f"--{flag}={bad[0]} is not NAME={flag.upper()}")
        pairs = [str(text).rpartition("=")[::2] for text in texts]
    found = {}
    for name, value in pairs:
        if (place := find_name(names, str(name))) is None:
            raise InputError(f"--{flag} names {name!r}: the signals are {quote_names(list(names))}")
        found[names[place]] = value
    return found
