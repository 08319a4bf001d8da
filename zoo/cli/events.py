"""The flag --events, which every verb that learns or judges takes."""

from absl import flags

from zoo.cli import common_flags
from zoo.readers.events import Events, read_events


def define(values: flags.FlagValues) -> None:
    """Adds --events to a verb's flags."""
    purpose = "A log of maintenance or stops, with start and end. Its rows are not learned."
    flags.DEFINE_string("events", None, purpose, flag_values=values)


def read(values: flags.FlagValues) -> Events | None:
    """Returns the log that --events names, or None without the flag."""
    if values.events is None:
        return None
    return read_events(values.events, common_flags.reading_options(values))
