"""What a user may say about a table where the file itself does not."""

import dataclasses
import io

import pandas as pd

from zoo.errors import InputError


@dataclasses.dataclass(frozen=True)
class TableOptions:
    """Overrides for reading a table. Each field is also a flag of the same name.

    Attributes:
      signals: Read exactly these columns as signals, in this order.
      ignore: Columns to leave out.
      time_column: The column that holds the time.
      label_column: The column that holds the ground truth.
      timezone: The zone of times that carry no offset, such as `Europe/Berlin`.
      dayfirst: Whether 01/02/2024 is the first of February.
      decimal: The decimal mark, `.` or `,`, which says what 1,234 and 1.234 mean.
      encoding: The text encoding, such as `cp1250`.
      sheet: The sheet of a workbook.
      tag_column: In long format, the column that says which signal a row is of.
      good_quality: The codes of a quality column that mean a good sample.
      missing: Numbers that stand for no reading, such as -9999.
      asset_column: In a fleet, the column that says which asset a row is of.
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
            given = ",".join(self.missing)
            raise InputError(
                f"--missing={given} is no list of numbers; text is missing anyway."
            ) from None
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal={self.decimal} is no decimal mark; give '.' or ','.")
        if self.timezone is not None:
            _check_timezone(self.timezone)
        if self.encoding is not None:
            _check_encoding(self.encoding)


def _check_timezone(timezone: str) -> None:
    try:
        pd.Timestamp("2000-01-01").tz_localize(timezone)
    except (LookupError, ValueError, OSError):
        raise InputError(
            f"--timezone={timezone} is unknown; give a name like Europe/Berlin, UTC or +01:00."
        ) from None


def _check_encoding(encoding: str) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    except LookupError:
        raise InputError(
            f"--encoding={encoding} is unknown; give a name like utf-8, utf-16 or cp1252."
        ) from None


DEFAULT_OPTIONS = TableOptions()
