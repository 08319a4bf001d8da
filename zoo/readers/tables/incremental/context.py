"""What the incremental parsers of one source share: options, signals and error reporting."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from zoo.data.table import SignalTable
from zoo.errors import warn
from zoo.readers.tables.columns.vocabulary import match_truth_name
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.time.timestamps import to_datetime_index
from zoo.utils.text import find_name, quote

Skip = Callable[[str, str], None]
"""A callback for each line, message or sample that is left out. It is thread-safe.

It takes the kind ("bad", "late", "repeated" or "dropped") and a one-line reason.
"""

_MAX_WARNINGS = 20


class Row(NamedTuple):
    """One parsed row.

    Attributes:
      time: Nanoseconds since 1970, or None if the source has no times.
      values: A reading for each signal; NaN where it is missing.
      label: 0, 1 or `UNLABELLED`.
      asset: The asset's name in a fleet, else None.
    """

    time: int | None
    values: list[float]
    label: int
    asset: str | None = None


@dataclasses.dataclass(frozen=True)
class ParseContext:
    """The settings of the parsers of one source.

    Attributes:
      source: The name of the source in messages.
      options: The user's reading options.
      signals: The signals of the saved model, or None if there is no model yet.
      skip: Is called for everything that is left out.
    """

    source: str
    options: TableOptions
    signals: tuple[str, ...] | None
    skip: Skip
    _unused_names: set[str] = dataclasses.field(default_factory=set, init=False)

    @property
    def given_signals(self) -> tuple[str, ...]:
        """The model's signals, else those of --signals. Empty if the parser must infer them."""
        return self.signals or self.options.signals

    def is_ignored(self, name: str) -> bool:
        """Returns whether a key or tag holds ground truth, or is named by --ignore."""
        is_truth = match_truth_name(name) is not None
        return is_truth or find_name(self.options.ignore, name) is not None

    def may_be_signal(self, tag: str) -> bool:
        """Returns whether a tag is neither ignored nor named by --label_column."""
        return tag != self.options.label_column and not self.is_ignored(tag)

    def report(self, kind: str, reason: object) -> None:
        """Calls `skip`, with the name of the source before the reason."""
        self.skip(kind, f"{self.source}: {reason}")

    def warn_of_unused(self, names: Iterable[str]) -> None:
        """Warns once of each name that is not a signal, up to a limit on the number of names."""
        for name in names:
            if name not in self._unused_names and len(self._unused_names) < _MAX_WARNINGS:
                self._unused_names.add(name)
                warn(
                    f"{self.source}: {quote(name)} is left out, as it is not among the signals; "
                    "to watch it, name them all with --signals, for a new model."
                )

    def make_table(
        self, signals: Sequence[str], rows: Sequence[Row], is_utc: bool, has_labels: bool
    ) -> SignalTable:
        """Returns one or more rows as a table. Either all rows have a time or asset, or none."""
        times, values, labels, assets = zip(*rows, strict=True)
        zone = "UTC" if is_utc else None
        return SignalTable(
            tuple(signals),
            np.array(values, np.float64),
            None if times[0] is None else to_datetime_index(np.array(times, np.int64), zone),
            np.array(labels, np.int8) if has_labels else None,
            source=self.source,
            assets=None if assets[0] is None else np.array(assets, object),
            asset_column=self.options.asset_column,
        )
