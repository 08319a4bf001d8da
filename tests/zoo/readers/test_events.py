import numpy as np
import pandas as pd
import pytest

from zoo.data.table import SignalTable
from zoo.episodes import DEFAULT_DELAYS
from zoo.errors import InputError, InputWarning
from zoo.readers.events import read_events
from zoo.readers.tables import TableOptions
from zoo.report.event_metrics import EventMetrics

HOURS = pd.date_range("2024-03-13", periods=24 * 14, freq="h")
SIGNALS = SignalTable(("x",), np.zeros((len(HOURS), 1)), HOURS)
LOG = pd.DataFrame(
    {
        "start": pd.to_datetime(["2024-03-14 22:00", "2024-03-16 08:00"]),
        "end": pd.to_datetime(["2024-03-15 02:00", "2024-03-16 09:00"]),
        "what": ["Ölwechsel", ""],
    }
)
ROWS = [46, 47, 48, 49, 50, 80, 81]


def find_marked_rows(events, data=SIGNALS):
    return np.flatnonzero(events.mark(data).excluded).tolist()


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8", **options):
        (tmp_path / "log.csv").write_text(text.replace("|", "\n") + "\n", encoding)
        return read_events(tmp_path / "log.csv", TableOptions(**options))

    return read_text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "start,end,what|2024-03-14 22:00,2024-03-15 02:00,Ölwechsel|"
        "2024-03-16 08:00,2024-03-16 9:00,",
        "Log||Grund;Von;Bis|Ölwechsel;14.03.2024 22:00;15.03.2024 02:00|"
        ";16.03.2024 8:00;16.03.2024 9:00",
        "Date,Start,Stop,Stop reason|3/14/2024,22:00,02:00,Ölwechsel|3/16/2024,08:00,09:00,",
        "Assigned to,Work,Outage start,Outage end|"
        "Al,Ölwechsel,14 Mar 2024 10:00 PM,15 Mar 2024 2:00 AM|Bo,,2024-03-16 8:00,2024-03-16 9:00",
        "StartDate,StartTime,EndDate,EndTime,Note|"
        "14/03/2024,22:00,15/03/2024,02:00,Ölwechsel|16/03/2024,08:00,16/03/2024,09:00,",
    ],
)
def test_a_log_is_read_as_people_write_it(read, text, encoding):
    events = read(text, encoding)
    assert find_marked_rows(events) == ROWS and events.descriptions == ("Ölwechsel", "")


def test_a_frame_and_a_workbook_are_logs(tmp_path):
    LOG.to_excel(tmp_path / "log.xlsx", index=False)
    assert (
        find_marked_rows(read_events(LOG))
        == find_marked_rows(read_events(tmp_path / "log.xlsx"))
        == ROWS
    )
    assert read_events(LOG).mark(SIGNALS[:5]).excluded.tolist() == [False] * 5


def test_a_date_includes_its_day_and_the_last_event_may_be_open(read):
    events = read("start,end|2024-03-14,2024-03-14|2024-03-26 22:00,")
    assert find_marked_rows(events) == [*range(24, 48), 334, 335]


def test_midnight_is_a_time_unless_it_stands_for_a_date(read, tmp_path):
    assert find_marked_rows(read("start,end|2024-03-14 00:00,2024-03-15 00:00")) == [*range(24, 49)]
    days = pd.DataFrame({"start": HOURS[[24]], "end": HOURS[[48]]})
    days.apply(lambda column: column.dt.date).to_excel(tmp_path / "days.xlsx", index=False)
    assert find_marked_rows(read_events(tmp_path / "days.xlsx")) == [*range(24, 72)]
    assert find_marked_rows(read_events(days.assign(end=days.start))) == [*range(24, 48)]


def test_an_event_is_of_its_asset_or_of_all(read):
    events = read("Turbine ID,from,to|07,2024-03-13 00:00,2024-03-13 01:00|,2024-03-13 03:00,")
    fleet = SignalTable(("x",), np.zeros((4, 1)), HOURS[:4], assets=np.array(["07", "7"] * 2, "O"))
    assert find_marked_rows(events, fleet) == [0, 3]


def test_zones_are_matched_or_questioned(read):
    text = "start,end|2024-03-13 02:00,2024-03-13 03:00"
    in_utc = SignalTable(("x",), SIGNALS.values, HOURS.tz_localize("UTC"))
    assert find_marked_rows(read(text, timezone="Europe/Berlin"), in_utc) == [1, 2]
    with pytest.warns(InputWarning, match="taken as UTC"):
        assert find_marked_rows(read(text), in_utc) == [2, 3]
    with pytest.raises(InputError, match="--timezone"):
        find_marked_rows(read(text, timezone="Europe/Berlin"))
    with pytest.raises(InputError, match="no times"):
        read(text).mark(SignalTable(("x",), SIGNALS.values))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,what|2024-03-14 10:00,oil", "no column 'end'"),
        ("start,end|2024-03-14 10:00,2024-03-14 09:00", "line 2, column 'end': the event ends"),
        ("start,end|2024-03-14 10:00,2024-03-14 11:00|soon,2024-03-15", "line 3.*'soon'"),
        ("start,end|2024-03-14 10:00,|2024-03-15,2024-03-16", "line 2.*end is missing"),
        ("start,end|01/03/2024,02/03/2024|03/03/2024,04/03/2024", "--dayfirst"),
    ],
)
def test_a_mistake_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_an_empty_log_marks_nothing(read):
    with pytest.warns(InputWarning, match="no events"):
        assert find_marked_rows(read("start,end")) == []


@pytest.mark.parametrize("size", [7, 1000])
def test_metrics_count_events_delays_and_false_alarms(size):
    decisions = np.full(len(HOURS), "normal", object)
    decisions[[48, 49, 52, 100, 102, 335]] = "anomalous"
    table = pd.DataFrame({"decision": decisions})
    metrics = EventMetrics(read_events(LOG), DEFAULT_DELAYS)
    for first in range(0, len(table), size):
        metrics.add(HOURS[first : first + size], None, table[first : first + size])
    result = metrics.result()
    assert [event["found"] for event in result.pop("by_event")] == [True, False]
    assert result == {
        "events": 2,
        "events_found": 1,
        "median_delay_minutes": 120,
        "false_alarms": 2,
        "false_alarms_per_week": pytest.approx(2 / ((336 - 7) / 168)),
    }
