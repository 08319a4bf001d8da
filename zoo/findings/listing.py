"""Findings for a table of scores that is already in memory."""

from typing import Any

import pandas as pd

from zoo.data.modality import Data
from zoo.errors import InputError
from zoo.findings.collector import COLUMNS, FindingsCollector
from zoo.readers.events import read_events
from zoo.readers.tables import TableOptions, read_table

_DECISIONS = ("normal", "anomalous", "review", "learning")


def list_findings(data: Any, table: pd.DataFrame, events: Any = None) -> pd.DataFrame:
    """Returns the table of findings.csv: what the alarms amount to, the worst first.

    Args:
      data: The samples that were judged: what `zoo.read` gave, or a table that it takes. A fleet
        whose asset column is not named `asset` must be read first.
      table: Their scores, from `score`, `watch` or `scan`.
      events: A log of maintenance or stops, as a file or a DataFrame. A finding during an event
        says so.

    Raises:
      InputError: `table` is not the scores of `data`.

    Example:
      >>> import pandas as pd, zoo
      >>> data = pd.DataFrame({"Power [kW]": [900.0, 910.0, 0.0, 0.0, 905.0]})
      >>> table = pd.DataFrame({"score": [0, 0, 9, 9, 0], "Power [kW].expected": 900.0})
      >>> table["decision"] = ["normal", "normal", "anomalous", "anomalous", "normal"]
      >>> table["root_cause"] = ["", "", "Power [kW]", "Power [kW]", ""]
      >>> zoo.list_findings(data, table).summary[0]
      'Power was 900 kW below expected for 2 rows'
    """
    is_scores = isinstance(table, pd.DataFrame) and {"score", "decision"} <= set(table.columns)
    if not (is_scores and table["decision"].isin(_DECISIONS).all()):
        raise InputError("findings need a table with `score` and `decision`, as zoo.score gives")
    if not isinstance(data, Data):
        has_assets = "asset" in table and "asset" in getattr(data, "columns", ())
        data = read_table(data, TableOptions(asset_column="asset" if has_assets else None))
    if "asset" in table and getattr(data, "assets", None) is None:
        raise InputError("the scores are a fleet's: give zoo.read(data, asset_column=...) as data")
    if len(data) != len(table):
        raise InputError(
            f"{data.source} has {len(data):,} rows, and the scores {len(table):,}: "
            "give the data that was judged"
        )
    if not len(data):
        return pd.DataFrame(columns=COLUMNS)
    events = None if events is None else read_events(events)
    log = FindingsCollector(data, events)
    log.add(data if events is None else events.mark(data), table)
    return log.findings().table
