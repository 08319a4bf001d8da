"""The user's overrides for what the reader would otherwise detect."""

import dataclasses
import io

import pandas as pd

from zoo.errors import InputError


@dataclasses.dataclass(frozen=True)
class TableOptions:
    """Overrides for reading a table. Each field is also a flag of the same name.

    A field that holds a tuple also accepts a list or a single value.

    Attributes:
      signals: The columns or tags to read as signals, in this order. By default all are read.
      ignore: The columns or tags to leave out.
      time_column: The column that holds the time.
      label_column: The column that holds the ground truth.
      timezone: The zone of times that carry no offset, such as `Europe/Berlin`.
      dayfirst: Whether 01/02/2024 is the first of February.
      decimal: The decimal mark, `.` or `,`, which decides what 1,234 and 1.234 mean.
      encoding: The text encoding, such as `cp1250`.
      sheet: The name of the sheet to read from a workbook.
      tag_column: In long format, the column that names each row's signal.
      good_quality: The codes of a quality column that mean a good sample.
      missing: Numbers that stand for a missing reading, such as -9999.
      asset_column: In a fleet, the column that names each row's asset.

    Raises:
      InputError: `missing`, `decimal`, `timezone` or `encoding` is not valid.
    """

    signals: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    time_column: str | None = None
    label_column: str | None = None
    timezone: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    tag_column: str | None = None
    good_quality: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    asset_column: str | None = None

    def __post_init__(self) -> None:
        for field in ("signals", "ignore", "good_quality", "missing"):
            given = getattr(self, field)
            names = [given] if isinstance(given, str | int | float) else given
            names = () if names is None else names
            object.__setattr__(self, field, tuple(dict.fromkeys(map(str, names))))
        try:
            list(map(float, self.missing))
        except ValueError:
            problem = "is no list of numbers; text is missing anyway."
            raise InputError(f"--missing={','.join(self.missing)} {problem}") from None
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal={self.decimal} is no decimal mark; give '.' or ','.")
        try:
            pd.Timestamp("2000-01-01").tz_localize(self.timezone)
        except (LookupError, ValueError, OSError):
            remedy = "give a name like Europe/Berlin, UTC or +01:00."
            raise InputError(f"--timezone={self.timezone} is unknown; {remedy}") from None
        try:
            io.TextIOWrapper(io.BytesIO(), "utf-8" if self.encoding is None else self.encoding)
        except LookupError:
            remedy = "give a name like utf-8, utf-16 or cp1252."
            raise InputError(f"--encoding={self.encoding} is unknown; {remedy}") from None


DEFAULT_OPTIONS = TableOptions()
