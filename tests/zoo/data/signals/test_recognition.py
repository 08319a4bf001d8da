"""Recognition from the values alone, unless a case gives a name."""

import json

import numpy as np
import pandas as pd
import pytest

import zoo
from zoo.cli.main import main
from zoo.data.signals.recognition import recognise_signals
from zoo.detector import SignalKind

ROWS = 2000
DAY = 144  # rows
HOURS = np.arange(ROWS) / 6


def make_table(columns, timed=True):
    values = np.column_stack(list(columns.values())).astype(float)
    times = pd.date_range("2024-05-01", periods=len(values), freq="10min") if timed else None
    return zoo.SignalTable(tuple(columns), values, times)


def add_faults(values, rng):
    """Returns the readings with gaps, an outlier and a frozen stretch."""
    values = np.array(values, float)
    values[rng.random(len(values)) < 0.05] = np.nan
    values[len(values) // 3] = 65535
    values[len(values) // 2 :][:30] = np.nanmedian(values[len(values) // 2 :][:3])
    return values


def draw_solar_power(rng):
    return np.maximum(np.sin((HOURS - 6) / 12 * np.pi), 0) * rng.uniform(70, 100, ROWS)


def draw_random_walk(rng, size):
    return np.cumsum(rng.normal(0, size, ROWS))


def draw_steps(rng, levels):
    return np.repeat(rng.choice(levels, ROWS // 50), 50)


CASES = {
    "meter": ("counter", lambda rng: 4e7 + np.cumsum(draw_solar_power(rng)).round()),
    "meter from zero": ("counter", lambda rng: np.cumsum(rng.uniform(0, 1, ROWS))),
    "daily": ("counter", lambda r: pd.Series(draw_solar_power(r)).groupby(HOURS // 24).cumsum()),
    "rolling over": ("counter", lambda rng: np.cumsum(rng.integers(50, 150, ROWS)) % 2**15),
    "starts": ("counter", lambda rng: 200 + np.cumsum(rng.random(ROWS) < 0.04)),
    "vane": ("angle", lambda rng: rng.normal(0, 15, ROWS) % 360),
    "signed vane": ("angle", lambda rng: rng.normal(0, 15, ROWS) % 360 - 180),
    "wind": ("angle", lambda rng: draw_random_walk(rng, 25) % 360),
    "flag": ("state", lambda rng: rng.random(ROWS) < 0.3),
    "set point": ("state", lambda rng: draw_steps(rng, [50, 55, 60])),
    "code": ("state", lambda rng: draw_steps(rng, [0, 0, 17, 203, 204])),
    "constant": ("state", lambda rng: np.full(ROWS, 7.5)),
    "power": ("analog", draw_solar_power),
    "warming": ("analog", lambda rng: 20 + HOURS / 20 + rng.normal(0, 0.05, ROWS)),
    "coarse": (
        "analog",
        lambda rng: (20 + 2 * np.sin(HOURS / 4) + rng.normal(0, 0.3, ROWS)).round(),
    ),
    "flicker": ("analog", lambda rng: rng.normal(2.975, 0.002, ROWS).round(2)),
    "tank": ("analog", lambda rng: 40 + HOURS % 20 * 2 + rng.normal(0, 0.01, ROWS)),
    "tripping": ("analog", lambda rng: draw_steps(rng, [0, 1]) * rng.normal(345, 3, ROWS)),
}


@pytest.mark.parametrize("case", CASES)
def test_a_kind_is_recognised_through_gaps_and_faults(case):
    kind, make = CASES[case]
    for seed in range(5):
        rng = np.random.default_rng(seed)
        values = np.asarray(make(rng))
        for readings in (values, add_faults(values, rng)):
            for timed in (True, False):
                assert (
                    recognise_signals(make_table({"x": readings}, timed)).get_kind_name(0) == kind
                ), seed


@pytest.mark.parametrize("timed", [True, False])
def test_a_clear_morning_and_a_warm_up_are_no_counters(timed):
    minutes, noise = np.arange(360), np.random.default_rng(0).normal(size=360)
    morning = 900 * np.sin(minutes / 720 * np.pi)
    warm_up = 80 - 60 * np.exp(-minutes / 400)
    rising = [morning, morning.round(), morning + 0.2 * noise, warm_up, warm_up.round(1)]
    times = pd.date_range("2024-05-01 06:00", periods=360, freq="min") if timed else None
    data = zoo.SignalTable(tuple("pqrst"), np.column_stack(rising), times)
    assert not recognise_signals(data).counters


def test_a_name_settles_what_a_few_rows_leave_open():
    still, south = np.full(40, 41919016.0), np.random.default_rng(0).normal(180, 5, 40)
    columns = {"Metering.TotWhOut": still, "x": still, "WindDir": south, "Temp (deg C)": south**0.9}
    profile = recognise_signals(make_table(columns))
    assert [profile.get_kind_name(i) for i in range(4)] == ["counter", "state", "angle", "analog"]
    assert (
        recognise_signals(make_table({"temperature": 20 + HOURS / 20})).get_kind_name(0) == "analog"
    )


@pytest.mark.parametrize("name", ["yaw_active", "energy_saving"])
def test_a_name_makes_no_angle_or_counter_of_a_flag(name):
    assert recognise_signals(make_table({name: HOURS > 100})).get_kind_name(0) == "state"


def test_a_nacelle_follows_the_wind_whichever_comes_first():
    rng = np.random.default_rng(0)
    wind = draw_random_walk(rng, 25)
    nacelle = add_faults((wind + rng.normal(7, 4, ROWS)) % 360, rng)
    profile = recognise_signals(
        make_table({"nacelle": nacelle, "x": wind % 360, "y": draw_random_walk(rng, 25) % 360})
    )
    assert profile.kinds.tolist() == [SignalKind.ANALOG, SignalKind.ANGLE, SignalKind.ANGLE]
    assert profile.angles == ((0, pytest.approx(7, abs=1), 1),)


@pytest.mark.parametrize("step", [1, 5, 0.01, 0.25, 0.067, 1 / 3, 0.0625])
@pytest.mark.parametrize("spread", [2, 100])
def test_the_step_is_learned_through_an_offset_fault(step, spread):
    rng = np.random.default_rng(1)
    values = (0.4 + step * rng.normal(300, spread, ROWS).round()).round(4)
    values[500:700] += 0.123456 * step
    assert recognise_signals(make_table({"x": add_faults(values, rng)})).steps[0] == pytest.approx(
        step, rel=0.01
    )


def test_an_unrounded_or_steadily_rising_signal_has_no_coarse_step():
    rng = np.random.default_rng(0)
    stuck = np.where(HOURS % 24 < 20, 50.0, rng.normal(50, 1, ROWS))
    steady = np.cumsum(rng.normal(100, 0.5, ROWS))
    assert (
        recognise_signals(
            make_table({"x": rng.normal(size=ROWS), "y": stuck, "z": steady})
        ).steps.max()
        < 1e-6
    )


def test_a_valve_that_jumps_between_its_ends_keeps_its_fine_step():
    rng = np.random.default_rng(0)
    opening = 100.0 * rng.integers(0, 2, ROWS)
    opening[::60] = rng.uniform(0, 100, len(opening[::60])).round(1)
    assert recognise_signals(make_table({"x": opening})).steps[0] == 0.1


def draw_correlated(rng, rows, width):
    common = rng.normal(size=(rows, 4)) @ rng.normal(size=(4, width))
    return 30 + 3 * common + rng.normal(size=(rows, width))


def test_the_derived_columns_are_computed_and_their_inputs_are_not():
    rng = np.random.default_rng(0)
    a, b, c, d, e = draw_correlated(rng, ROWS, 5).T
    formulas = {"t": a + b + c, "a_d_diff": a - d, "a": a, "b": b, "c": c, "d": d, "e": e}
    columns = {name: values.round(2) for name, values in formulas.items()}
    columns |= {"f": (1.8 * e + 32).round(1), "g": columns["d"].copy()}
    columns["a_d_diff"][300:500] += 5
    profile = recognise_signals(
        make_table({name: add_faults(values, rng) for name, values in columns.items()})
    )
    assert profile.formulas.pop(1) in [(2, 5), (2, 8)]  # d or its copy
    assert profile.formulas == {0: (2, 3, 4), 7: (6,), 8: (5,)}


@pytest.mark.parametrize("mismatch", [0.01, 0.001, 0.0])
def test_parallel_inverters_are_not_computed(mismatch):
    rng = np.random.default_rng(0)
    sun = 10 * draw_solar_power(rng)
    noise = [mismatch * sun * rng.normal(size=ROWS) + rng.normal(0, 0.4, ROWS) for _ in range(6)]
    columns = {f"x{i}": (sun + own * (sun > 0)).round() for i, own in enumerate(noise)}
    assert not recognise_signals(make_table(columns)).formulas


def test_formulas_are_found_among_more_columns_than_rows():
    values = draw_correlated(np.random.default_rng(0), 150, 300)
    values[:, 200], values[:, 299] = values[:, 3] - values[:, 50], values[:, 7]
    data = zoo.SignalTable(tuple(map(str, range(300))), values.round(3))
    assert recognise_signals(data).formulas == {200: (3, 50), 299: (7,)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [None, "counter", "angle", "state", "computed", "analog"])
@pytest.mark.parametrize("values", [[], [1.0], [np.nan] * 40, [1e308, -1e308, 0, 1e-310] * 20])
def test_any_readings_give_a_profile_that_can_be_saved(values, kind):
    kinds = {"x": kind, "y": kind} if kind else {}
    data = zoo.SignalTable(("x", "y"), np.column_stack([values, values]), kinds=kinds)
    profile = recognise_signals(data)
    assert json.loads(json.dumps(profile.to_json(), allow_nan=False))["given_kinds"] == kinds
    assert kind in (None, profile.get_kind_name(0))


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"kind": {"x": "meter"}}, "give one of analog, counter"),
        ({"kind": {"z": "state"}}, "the signals are 'x'"),
        ({"kind": "state"}, "is not NAME=KIND"),
        ({"step": ["x=-1"]}, "give a number"),
        ({"step": {"x": "fine"}}, "give a number"),
    ],
)
def test_a_bad_kind_or_step_is_refused(options, remedy):
    with pytest.raises(zoo.InputError, match=remedy):
        zoo.read(pd.DataFrame({"x": [1.0, 2.0]}), **options)


def test_inspect_says_what_it_recognises(tmp_path, capsys):
    rng = np.random.default_rng(0)
    power, heat = draw_solar_power(rng).round(1), rng.normal(50, 3, ROWS).round(1)
    heat[700:740], heat[900] = 50.0, 65535
    meter = 1e6 + np.cumsum(power)
    meter[1000] -= 500
    columns = {"power": power, "heat": heat, "meter": meter, "sum": power + heat, "site": 7}
    columns["vane"] = CASES["vane"][1](rng)
    path = tmp_path / "plant.csv"
    pd.DataFrame(columns, make_table({"x": power}).times.rename("time")).to_csv(path)
    assert main(["inspect", str(path), "--json", "--step=vane=2"]) == 0
    found = json.loads(capsys.readouterr().out)
    kinds = ["analog", "analog", "counter", "computed", "state", "angle"]
    assert list(found["kinds"].values()) == kinds
    assert (found["steps"]["heat"], found["steps"]["vane"]) == (0.1, 2)
    assert found["counters"] == {"meter": {"resets": False, "falls": 1}}
    assert found["formulas"] == {"sum": ["power", "heat"]} and found["constant"] == {"site": 7}
    assert list(found["standstill"]) == ["power"] and found["standstill"]["power"]["nightly"]
    frozen = {"stretches": 1, "longest": 40, "start": "2024-05-05T20:40:00"}
    assert found["frozen"] == {"heat": frozen, "sum": frozen}
    assert found["wild"]["heat"] == {"count": 1, "farthest": 65535}
    assert main(["inspect", str(path), "--kind=meter=analog"]) == 0
    text = capsys.readouterr().out
    assert "'sum' is computed from 'power', 'heat'" in text and "counter" not in text
    assert main(["inspect", str(path), "--kind=meter"]) == 2


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        (
            "exports/sma_tripower_5min.csv",
            {},
            {"Metering.TotWhOut": "counter", "Operation.GriSwCnt": "counter"},
        ),
        (
            "plants/pv_india_1_fleet.csv.zip",
            {"asset_column": "SOURCE_KEY"},
            {"DAILY_YIELD": "counter", "TOTAL_YIELD": "counter"},
        ),
        ("plants/pv_india_1.csv.gz", {}, {}),
        ("plants/wind_turkey.csv.gz", {}, {"Wind Direction (°)": "angle"}),
        (
            "plants/wind_main_bearing.csv.gz",
            {},
            dict.fromkeys(["fb_diff", "fe_diff", "be_diff"], "computed"),
        ),
    ],
)
def test_real_tables_without_their_names(real_data, file, options, expected):
    data = zoo.read(real_data / file, **options)
    names = tuple(map(str, range(len(data.names))))
    profile = recognise_signals(zoo.SignalTable(names, data.values, data.times, assets=data.assets))
    kinds = {name: profile.get_kind_name(column) for column, name in enumerate(data.names)}
    kinds.pop("GridMs.TotW (Avg)", None)  # the sum of its phases in most rows, so either is right
    assert {n: kind for n, kind in kinds.items() if kind not in ("analog", "state")} == expected
