"""Real exports through the command, and one table as many different loggers would write it."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from zoo.cli.main import main
from zoo.errors import InputError, InputWarning
from zoo.readers.tables import describe_table

pytestmark = pytest.mark.filterwarnings("ignore::zoo.errors.InputWarning")
TIMES = pd.date_range("2024-03-14 11:40", periods=6, freq="20min")
VALUES = np.c_[[1.5, 2.25, 0, -4.5, 5, 1200.75], [70, 71, 73, 72, 75, 74]]


def rows(pattern, times=TIMES, decimal="."):
    """`t` is the time, `a` and `b` the readings, `i` a counter, `s` the epoch, `x` the serial."""
    return "".join(
        pattern.format(
            t=t,
            a=f"{a:g}".replace(".", decimal),
            b=f"{b:g}",
            i=i + 1,
            s=int(t.timestamp()),
            x=t.timestamp() / 86400 + 25569,
        )
        + "\n"
        for i, (t, (a, b)) in enumerate(zip(times, VALUES, strict=True))
    )


def test_real_exports_agree_with_what_is_expected(real_data, capsys):
    expected = json.loads((real_data / "exports" / "expected.json").read_text())
    assert expected
    for name, facts in expected.items():
        assert main(["inspect", str(real_data / "exports" / name), "--json"]) == 0
        found = json.loads(capsys.readouterr().out)
        (signal,) = (v for k, v in found["signals"].items() if facts["signal_contains"] in k)
        assert (found["first"], found["last"]) == (facts["first"], facts["last"])
        for key in ("count", "mean", "max"):
            assert signal[key] == pytest.approx(facts[key], abs=1e-4), name


# fmt: off
WIDE = {
    "title, counter and events": (
        '"Plot Title: 2041"\n"#","Date Time, GMT+01:00","Temp, °C (S/N: 2)","RH, %","Stopped"\n'
        + rows("{i},{t:%m/%d/%y %I:%M:%S %p},{a},{b},"), ("Temp, °C (S/N: 2)", "RH, %")),
    "year to minute in columns": (
        "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Version\n"
        "Model,1234,39.7,-105.1,-7,1800,3\nYear,Month,Day,Hour,Minute,a,b\n"
        + rows("{t.year},{t.month},{t.day},{t.hour},{t.minute},{a},{b}"), "ab"),
    "date, hour and minute": (
        "Date,Hour,Minute,a,b\n" + rows("{t:%Y-%m-%d},{t.hour},{t.minute},{a},{b}"), "ab"),
    "digits for date and time": ("Date,Time,a,b\n" + rows("{t:%Y%m%d},{t:%H%M%S},{a},{b}"), "ab"),
    "digits with a colon": ("time(UTC),a,b\n" + rows("{t:%Y%m%d:%H%M},{a},{b}"), "ab"),
    "serial day and its share": (
        "Date,Time,a,b\n" + "".join(
            f"45365,{(t.hour + t.minute / 60) / 24},{a},{b}\n"
            for t, (a, b) in zip(TIMES, VALUES, strict=True)), "ab"),
    "midnight beside the time": (
        "Date,Time,a,b\n" + rows("{t:%m/%d/%Y} 12:00:00 AM,{t:%I:%M %p},{a},{b}"), "ab"),
    "time before date": ("Time,Date,a,b\n" + rows("{t:%H:%M},{t:%d/%m/%Y},{a},{b}"), "ab"),
    "day of the export first": (
        "Exported,Logged,a,b\n" + rows("2024-04-01,{t},{a},{b}"), "ab"),
    "copies under any name": (
        "time,sys,a,xl,b\n" + rows("{t},{s},{a},{x:.6f},{b}"), "ab"),
    "epoch under another name": ("EventTime,a,b\n" + rows("{s}000,{a},{b}"), "ab"),
    "epoch with no header": (rows("{s},{a},{b}"), "12"),
    "serials under three header rows": (
        '"TOA5","Mast",69096\n"TIMESTAMP","a","b"\n"TS","°C","%"\n"","Avg","Smp"\n'
        + rows("{x},{a},{b}"), "ab"),
    "signals named like parts of a date": (
        "time,Hour,HR,DD\n" + rows("{t},{t.hour},{a},{b}"), ("HR", "DD")),
    "date, then full time": ("Date,Timestamp,a,b\n" + rows("{t:%Y-%m-%d},{t},{a},{b}"), "ab"),
    "a name and a state": (
        "time,Name,a,State\n" + rows("{t},Pump,{a},{b}"), ("a", "State")),
    "blank columns first": (",,Report,,\n,,time,a,b\n" + rows(",,{t},{a},{b}"), "ab"),
    "types below the names": (
        ";SN: 21;SN: 21\n;a;b\n;Counter;Analog\ndd.MM.yyyy HH:mm;kWh;kW\n"
        + rows("{t:%d.%m.%Y %H:%M};{a};{b}", decimal=","), "ab"),
    "two rows of names": (
        ",Feed,Drain\n,FT1,FT2\n" + rows("{t},{a},{b}"), ("Feed FT1", "Drain FT2")),
    "row names": ("time,a,b\n" + rows("{i},{t},{a},{b}"), "ab"),
    "times as row names": ("a,b\n" + rows("{t},{a},{b}"), "ab"),
    "AM and PM apart": (
        "Date,Time,Half,a,b\n" + rows("{t:%m/%d/%Y},{t:%I:%M},{t:%p},{a},{b}"), "ab"),
    "intervals": (
        "MTU,a,b\n" + rows("{t:%d.%m.%Y %H:%M} - {t:%d.%m.%Y %H}:59,{a},{b}"), "ab"),
    "intervals of the clock": (
        "Date,Time,a,b\n" + rows("{t:%d.%m.%Y},{t:%H:%M}-{t:%H}:59,{a},{b}"), "ab"),
    "counters": ("S.No,time,entry_id,a,b\n" + rows("{i},{t},{i},{a},{b}"), "ab"),
    "merged cells above": (
        ",Inverter 1,Inverter 2\nTime,Power,Power\n,kW,kW\n" + rows("{t},{a},{b}"),
        ("Inverter 1 Power", "Inverter 2 Power")),
    "device above quantity": (
        "Time,Inv 1,\n,Power,Voltage\n" + rows("{t},{a},{b}"), ("Inv 1 Power", "Inv 1 Voltage")),
    "device beside time": (
        "Time,Inv 1,Inv 1\n,Power,Voltage\n" + rows("{t},{a},{b}"),
        ("Inv 1 Power", "Inv 1 Voltage")),
    "sections": (
        "[Header]\nModel,GL840\nSampling,20min\nTrigger,2024-03-14,11:40:00\nCH,Name,Range\n"
        'CH1,"T",100\nCH2,"U",10\n[Data]\nNumber,Date&Time,ms,CH1,CH2,Alarm\nNO.,Time,ms,degC,V,A1\n'
        + rows("{i},{t:%Y/%m/%d %H:%M:%S},0,{a},{b},LLLL"), ("CH1", "CH2")),
    "statistics above": (
        "Time,a,b\nMin,-4.5,70\nMax,1200.75,75\nAverage,200,72\n" + rows("{t},{a},{b}"), "ab"),
    "channel numbers above": (
        "Channel,1,2\nScale,0.1,1\nTime,a,b\n" + rows("{t},{a},{b}"), "ab"),
    "numbers below the names": (
        "Time,a,b\nSerial,2041,2042\nUnit,kW,V\n" + rows("{t},{a},{b}"), "ab"),
    "commented header": (
        "#Station: 12\n#Start: 2024-03-14\n#Date;a;b\n"
        + rows("{t:%d.%m.%Y %H:%M};{a};{b}", decimal=","), "ab"),
    "widths below the names": (
        "# notes\nagency\tdatetime\ta\tb\n5s\t20d\t14n\t14n\n" + rows("US\t{t}\t{a}\t{b}"), "ab"),
    "aligned by spaces": (
        "Time stamp             Flow rate    b\n-------------------    ---------    --\n"
        + rows("{t}    {a:>9}    {b}"), ("Flow rate", "b")),
    "single spaces": ("date time a b\n" + rows("{t} {a} {b}"), "ab"),
    "single spaces, one time": ("# timestamp a b\n" + rows("{t} {a} {b}"), "ab"),
    "spaces and fields": (
        "#YYYY  MM DD hh mm a b\n#yr  mo dy hr mn m/s degC\n"
        + rows("{t:%Y %m %d %H %M} {a}  {b}"), "ab"),
    "escaped cells": ('time;a;b\n' + rows('="{t}";="{a}";="{b}"', decimal=","), "ab"),
    "apostrophes": ("time,a,b\n" + rows("'{t},{a},{b}"), "ab"),
    "whole lines in quotes": ('"time,a,b"\n' + rows('"{t},{a},{b}"'), "ab"),
    "signs in the date": ("时间,a,b\n" + rows("{t:%Y年%m月%d日 %H:%M},{a},{b}"), "ab"),
    "a controller's literal": ("time;a;b\n" + rows("DT#{t:%Y-%m-%d-%H:%M:%S};{a};{b}"), "ab"),
    "the C library's": ("time,a,b\n" + rows("{t:%a %b %d %H:%M:%S %Y},{a},{b}"), "ab"),
    "time, then date": ("time,a,b\n" + rows("{t:%H:%M:%S %d/%m/%Y},{a},{b}"), "ab"),
    "units in the cells": ("time,a,b\n" + rows("{t},{a} kW,{b}%"), "ab"),
    "quality beside each": (
        "time,a,a Quality,b,b_Quality\n" + rows("{t},{a},192,{b},Good"), "ab"),
    "the same times beside each": (
        "a Time;a;b Time;b\n" + rows("{t};{a};{t};{b}"), "ab"),
    "subtotals": (
        "time,a,b\n" + rows("{t},{a},{b}").replace("71\n", "71\nDaily total,3.75,141\n"), "ab"),
    "totals at the side": (
        "time,a,b,,Figure,Value\n"
        + rows("{t},{a},{b},,,").replace("70,,,", "70,,Mean,200.8"), "ab"),
    "a longer table beside": (
        "time,a,b,,time,c\n" + rows("{t},{a},{b},,{t},9") + ",,,,2024-04-01 00:00,9\n" * 50, "ab"),
    "a table of totals below": (
        "time,a,b\n" + rows("{t},{a},{b}") + "\nStatistics\nSignal,Min,Max\na,-4.5,1200\nb,70,75\n",
        "ab"),
    "wider remarks below": (
        "time,a,b\n" + rows("{t},{a},{b}") + "\nTotal,1205,435,kWh,6\n", "ab"),
}
LONG = {
    "quality words": "Tag,Timestamp,Value,Quality\n" + rows("a,{t},{a},Good\nb,{t},{b},Good")
        + "a,2024-03-14 14:00:00,0,Bad\nb,2024-03-14 14:00:00,0,Uncertain\n",
    "validity and markers": '"VarName";"TimeString";"VarValue";"Validity"\n'
        + '"$RT_ON$";"14.03.2024 11:00:00";0;2\n'
        + rows('"a";"{t:%d.%m.%Y %X}";{a};1\n"b";"{t:%d.%m.%Y %X}";{b};1', decimal=",")
        + '"a";"14.03.2024 14:00:00";0;0\n"$RT_OFF$";"14.03.2024 15:00:00";0;2\n'
        + '"$RT_COUNT$";15;;\n',
    "tag after tag": "entity_id,state,last_changed\n" + rows("a,{a},{t}") + rows("door,on,{t}")
        + rows("b,{b},{t}"),
    "several qualities": "DateTime,TagName,Value,vValue,Quality,QualityDetail,OPCQuality\n"
        + rows("{t},a,{a},{a},0,192,192\n{t},b,{b},{b},133,192,192")
        + "2024-03-14 14:00:00,a,0,0,1,24,24\n",
    "status codes": "NodeId,SourceTimestamp,Value,StatusCode\n"
        + rows("a,{t},{a},0x00000000\nb,{t},{b},0x00000000")
        + "a,2024-03-14 14:00:00,0,0x80050000\n",
    "a column for each type": "tagpath,intvalue,floatvalue,stringvalue,dataintegrity,t_stamp\n"
        + rows("a,,{a},,192,{s}000\nb,{b},,,192,{s}000"),
    "annotated": "#group,false,false,true,true,false,false,true,true\n"
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string\n"
        "#default,_result,,,,,,,\n,result,table,_start,_stop,_time,_value,_field,_measurement\n"
        + rows(",,0,2024-03-01 00:00:00,2024-04-01 00:00:00,{t},{a},a,pump")
        + rows(",,1,2024-03-01 00:00:00,2024-04-01 00:00:00,{t},{b},b,pump"),
    "date, time and marker": ";Date,Time,Millitm,Tagname,Value,Status,Marker\n"
        + rows("{t:%m/%d/%Y},{t:%X},0,a,{a},,\n{t:%m/%d/%Y},{t:%X},0,b,{b},,"),
    "unknown names": "Wann;Was;Wieviel\n" + rows("{t};a;{a}\n{t};b;{b}"),
    "unknown names, tag after tag": "Was;Wann;Wieviel\n" + rows("a;{t};{a}") + rows("b;{t};{b}"),
    "no header": rows("a,{t},{a},192\nb,{t},{b},192"),
    "units and descriptions": "Name,Description,Time,Value,Units\n"
        + rows("a,Feed pump,{t},{a},kW\nb,Feed line,{t},{b},bar"),
}
# fmt: on


def check(table, names):
    assert table.names == tuple(names)
    assert list(table.times.tz_localize(None)) == list(TIMES)
    assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize("style", WIDE)
def test_wide_exports(read, style):
    text, names = WIDE[style]
    check(read(text), names)


@pytest.mark.parametrize("style", LONG)
def test_long_exports(read, style):
    check(read(LONG[style]), "ab")


@pytest.mark.parametrize("header", ["time,a,,time,b", "a Time,a,b Time,b"])
def test_a_signal_is_never_read_against_another_ones_times(read, header):
    gap = "," * header.count(",,")
    text = header + "\n" + rows("{t},{a}," + gap + "2020-01-0{i} 00:00,{b}")
    with pytest.warns(InputWarning, match="second table"):
        assert read(text).names == ("a",)
    second = read(text, time_column="time (2)" if gap else "b Time")
    assert (second.names, second.times[0].year) == (("b",), 2020)


@pytest.mark.parametrize(
    ("spelling", "hint"), [("%d/%m/%Y", "DD/MM/YYYY"), ("%m/%d/%Y", "mm/dd/yy")]
)
def test_the_file_may_settle_the_order_of_a_date_elsewhere(read, spelling, hint):
    times = TIMES - pd.Timedelta(days=10)
    row = "{t:" + spelling + " %H:%M},{a}"
    for text in (
        f"Time ({hint}),a\n" + rows(row, times),
        "Report of 2024-03-04\nTime,a\n" + rows(row, times),
        "Time,a,Time_ms\n" + rows(row + ",{s}000", times),
    ):
        assert list(read(text).times) == list(times)


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y"])
def test_a_few_days_are_told_from_months_unless_those_begin_on_the_first(read, spelling):
    days, row = pd.date_range("2024-03-01", periods=6), "{t:" + spelling + "},{a}"
    with pytest.warns(InputWarning, match="days of one month"):
        assert list(read("date,a\n" + rows(row, days)).times) == list(days)
    with pytest.raises(InputError, match="--dayfirst"):
        read("date,a\n" + rows(row, pd.date_range("2024-01-01", periods=6, freq="MS")))


def test_status_text_is_counted(read):
    found = describe_table(read("a,b\n1,2\nCalc Failed,3\n-,4\nNAN,5\nCalc Failed,6\n"))
    assert (found["signals"]["a"]["count"], found["missing"]) == (1, {"a": 4})
    assert "2 cells like 'Calc Failed'" in found["notes"][0]


def test_a_sentinel_is_warned_of_and_can_be_named(read):
    text = "a\n1.5\n-9999\n2\n"
    with pytest.warns(InputWarning, match="--missing=-9999"):
        assert read(text).values[1, 0] == -9999
    assert_array_equal(read(text, missing=-9999).values[:, 0], [1.5, np.nan, 2])


def test_quality_beside_a_signal(read):
    table = read("Flow,Flow quality,Power,Power quality\n1,192,5,0.9\n0,24,6,0.8\n")
    assert_array_equal(table.values, [[1, 5, 0.9], [np.nan, 6, 0.8]])
