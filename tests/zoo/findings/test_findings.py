import dataclasses
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

from zoo.data.table import SignalTable
from zoo.errors import InputError
from zoo.findings import COLUMNS, FindingsCollector, collector, list_findings
from zoo.report.finding_charts import find_explaining_signal
from zoo.report.findings import render_findings

NAMES = ("Power [kW]", "Wind", "Direction", "Oil [°C]", "Energy [kWh]")
UNITS = {"Power [kW]": "kW", "Oil [°C]": "°C", "Energy [kWh]": "kWh"}
POWER, WIND, DIRECTION, OIL, ENERGY = range(5)
BANDS = np.array([300, 2, 150, 3, 50.0])
DAY = 144


def simulate_turbine(days=30, seed=0):
    """Returns healthy rows 10 minutes apart. The wind drops for eight hours each day."""
    rng, rows = np.random.default_rng(seed), days * DAY
    wind = np.where(np.arange(rows) % DAY < 96, rng.uniform(8, 12, rows), rng.uniform(0, 3, rows))
    power = np.where(wind > 3, 2 * wind**3, 0)
    values = np.c_[power, wind, rng.uniform(0, 360, rows), rng.normal(60, 5, rows), power.cumsum()]
    times = pd.date_range("2024-01-01", periods=rows, freq="10min")
    return SignalTable(NAMES, values, times, units=UNITS)


def score_against(faulty, healthy):
    """Scores rows as a detector would that knows what each should have read."""
    expected = healthy.values.copy()
    expected[1:, ENERGY] = faulty.values[:-1, ENERGY] + np.diff(healthy.values[:, ENERGY])
    distance = np.nan_to_num(np.abs(faulty.values - expected) / BANDS)
    alarm = distance.max(axis=1) > 1
    table = {
        "score": distance.max(axis=1),
        "decision": np.where(alarm, "anomalous", "normal"),
        "root_cause": np.where(alarm, np.array(NAMES)[distance.argmax(axis=1)], ""),
        "change_point": False,
    }
    for name, middle, band in zip(NAMES, expected.T, BANDS, strict=True):
        sides = {"low": middle - band, "high": middle + band, "expected": middle}
        table |= {f"{name}.{side}": values for side, values in sides.items()}
    return pd.DataFrame(table)


@pytest.fixture
def data():
    return simulate_turbine()


def score_and_list(data, **options):
    return list_findings(data, score_against(data, simulate_turbine()), **options)


def test_a_healthy_plant_has_no_findings(data):
    findings = score_and_list(data)
    assert findings.empty and tuple(findings.columns) == COLUMNS


def test_a_stop_is_one_finding_across_calms_and_review_and_outranks_the_rest(data):
    data.values[5 * DAY : 7 * DAY + 96, POWER] = 0
    data.values[12 * DAY : 15 * DAY, DIRECTION] += 170
    data.values[20 * DAY + 5, OIL] = 1e12
    table = score_against(data, simulate_turbine())
    table.loc[5 * DAY + 30 : 5 * DAY + 50, ["decision", "root_cause"]] = "review", ""
    table.loc[6 * DAY + 9, "root_cause"] = "Wind"
    stop, direction, wild = list_findings(data, table).itertuples()
    assert (stop.start, stop.end) == (data.times[5 * DAY], data.times[7 * DAY + 95])
    assert (stop.signal, stop.kind, stop.asset) == (NAMES[POWER], "low", "")
    assert stop.summary == "Power was 2,000 kW below expected for 44 hours within 64 hours"
    assert direction.summary == "Direction was 170 above expected for 3 days"
    assert (wild.kind, wild.summary) == ("wild", "Oil had the wild value 1e+12 °C")


def test_correlated_signals_that_fail_together_are_one_finding_with_its_review_rows(data):
    data.values[5 * DAY : 5 * DAY + 90, POWER] = 0
    data.values[:, ENERGY] = data.values[:, POWER].cumsum()
    table = score_against(data, simulate_turbine())
    assert set(table.root_cause) == {"", NAMES[ENERGY]}
    table.loc[5 * DAY + 2 : 5 * DAY + 5, "root_cause"] = NAMES[POWER]
    table.loc[5 * DAY + 6 : 5 * DAY + 9, ["decision", "root_cause"]] = "review", NAMES[POWER]
    table.loc[5 * DAY + 20 : 5 * DAY + 80, ["decision", "root_cause"]] = "review", NAMES[POWER]
    table.loc[5 * DAY + 85, "root_cause"] = NAMES[POWER]
    (stop,) = list_findings(data, table).itertuples()
    assert stop.signal == NAMES[POWER]
    assert stop.summary.endswith("below expected for 15 hours, together with Energy")


@pytest.mark.parametrize(
    ("dead", "ending"),
    [
        (1, "40 rows"),
        (2, "40 rows, together with i1"),
        (4, "40 rows, together with i1, i2 and i3"),
        (11, "40 rows, together with i1, i2, i3, i4, i5, i6, i7, i8 and 2 more"),
    ],
)
def test_a_finding_names_every_correlated_signal_that_failed_with_it(dead, ending):
    sun = np.random.default_rng(0).uniform(50, 100, 600)
    data = pd.DataFrame({f"i{k}": sun for k in range(12)})
    table = pd.DataFrame({"score": 0.0, "decision": "normal", "root_cause": ""}, data.index)
    for name in data:
        table[f"{name}.low"], table[f"{name}.high"] = sun - 5, sun + 5
    data.iloc[300:340, :dead] = 0
    table.loc[300:339, ["score", "decision", "root_cause"]] = 9.0, "anomalous", "i0"
    (stop,) = list_findings(data, table).itertuples()
    assert stop.signal == "i0" and stop.summary.endswith(f"below its limit for {ending}")


def test_limits_that_shift_away_from_a_fault_do_not_overstate_it():
    data = pd.DataFrame({"Oil": 50 + np.random.default_rng(0).normal(0, 0.01, 300)})
    table = pd.DataFrame({"score": 0.0, "decision": "normal"}, data.index)
    table["Oil.low"], table["Oil.high"] = 45.0, 55.0
    data.loc[100:139, "Oil"] += 5
    table.loc[100:139, ["score", "decision", "Oil.high"]] = 9.0, "anomalous", 50.0
    (summary,) = list_findings(data, table).summary
    assert summary == "Oil was 5 above its limit for 40 rows"


def test_an_alarm_on_a_steady_reading_within_its_limits_ranks_below_a_clear_fault():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"Room": 20.0, "Oil": rng.normal(50, 1, 300)})
    table = pd.DataFrame({"score": rng.normal(0.3, 0.1, 300), "decision": "normal"})
    for name, level in (("Room", 19.99), ("Oil", 50)):
        table[[f"{name}.low", f"{name}.expected", f"{name}.high"]] = level + np.r_[-1:2]
    data.loc[200:202, "Oil"] = 53
    table.loc[[100, 101, 102, 200, 201, 202], ["score", "decision"]] = 1.5, "anomalous"
    table["root_cause"] = np.where(data.index < 150, "Room", "Oil")
    assert list_findings(data, table).signal.tolist() == ["Oil", "Room"]


def test_readings_that_stop_coming_at_dusk_are_not_frozen():
    data = pd.DataFrame(np.random.default_rng(0).normal(50, 1, (300, 3)), columns=list("abc"))
    data["Switchings"] = 7.0
    data.iloc[101:150, :3] = np.nan
    table = pd.DataFrame({"score": 0.0, "decision": "normal"}, data.index)
    table.loc[100, "decision"] = "anomalous"
    assert list_findings(data, table).kind.tolist() == ["anomaly"]


def test_severity_is_size_times_hours(data):
    data.values[500:560, OIL] += 10
    size = 10 / data.values[600:, OIL].std()
    assert score_and_list(data).severity.tolist() == [
        pytest.approx(10 * 3 * np.arcsinh(size / 3), 0.03)
    ]


def test_minor_repeats_are_grouped_and_large_ones_stay_apart(data):
    data.values[10 : 14 * DAY : DAY, OIL] += 4
    for day in (20, 25):
        data.values[day * DAY : day * DAY + 60, OIL] += day
    data.values[25 * DAY + 68 : 25 * DAY + 70, OIL] += 25
    late, early, blips = score_and_list(data).itertuples()
    assert (late.start, late.end) == (data.times[25 * DAY], data.times[25 * DAY + 69])
    assert early.summary == "Oil was 20 °C above expected for 10 hours"
    assert blips.summary == (
        "Oil was above expected 14 times between 2024-01-01 01:40 and 2024-01-14 01:40, "
        "at worst by 4 °C for 10 minutes"
    )


@pytest.mark.parametrize(
    ("signals", "value", "kind", "summary"),
    [
        ([OIL], 61.25, "frozen", "Oil was frozen at 61.25 °C for 10 hours"),
        ([OIL], 65535, "wild", "Oil had the wild value 65,535 °C for 10 hours"),
        ([POWER], 0, "low", "kW below expected for 10 hours"),
        (list(range(5)), None, "frozen", "All readings were frozen for 10 hours"),
    ],
)
def test_a_constant_reading_is_frozen_only_at_an_ordinary_value(
    data, signals, value, kind, summary
):
    rows = slice(3 * DAY + 10, 3 * DAY + 70)
    data.values[rows, signals] = data.values[rows.start, signals] if value is None else value
    first, *others = score_and_list(data).itertuples()
    assert first.kind == kind and first.summary.endswith(summary)
    # A counter that was frozen too then catches up.
    assert [other.signal for other in others] == [NAMES[ENERGY]] * (ENERGY in signals)
    assert first.start == data.times[rows.start]


def test_a_counter_is_judged_by_its_rise(data):
    data.values[10 * DAY + 5 :, ENERGY] -= 50_000
    data.values[20 * DAY :, ENERGY] -= np.minimum(np.arange(10 * DAY) + 1, 60) * 500
    slow, fall = score_and_list(data).itertuples()
    assert slow.summary == "Energy rose less than expected by 500 kWh per row for 10 hours"
    assert fall.kind == "fall" and fall.summary.startswith("The counter Energy fell by 4")


def test_changes_and_reviews_name_their_signal_and_events_are_quoted(data):
    data.values[500:560, OIL] += 10
    table = score_against(data, simulate_turbine())
    table.loc[555:565, "change_point"] = True
    table.loc[2000:2431, ["decision", "root_cause"]] = "review", "Wind"
    events = pd.DataFrame({"start": data.times[[490]], "end": data.times[[510]], "what": "wash"})
    summaries = list_findings(data, table, events).set_index("kind").summary
    assert summaries["high"] == "Oil was 10 °C above expected for 10 hours (logged: wash)"
    assert summaries["change"].endswith("which was learned as the new normal")
    assert summaries["change"].startswith("Oil ")
    assert "3 days: Wind was outside the conditions that were learned" in summaries["review"]


def test_a_weak_alarm_left_for_review_is_not_called_unlearned(data):
    data.values[500:560, OIL] += 4
    table = score_against(data, simulate_turbine()).filter(regex="score|decision|cause|low|high")
    (finding,) = list_findings(data, table.replace("anomalous", "review")).itertuples()
    assert finding.summary.startswith("Rows were left for review for 10 hours: they were neither")


@pytest.mark.parametrize(
    ("kept", "summary"),
    [
        ("score", "The readings were unusual for 60 rows"),
        ("root_cause", "Oil was unusual for 60 rows"),
        ("low|high", "Oil was 7 °C above its limit for 60 rows"),
        ("high", "Oil was 7 °C above its limit for 60 rows"),
    ],
)
def test_any_detector_has_findings_and_rows_stand_for_times(data, kept, summary):
    data.values[500:560, OIL] += 10
    table = score_against(data, simulate_turbine()).filter(regex=f"score|decision|{kept}")
    (finding,) = list_findings(dataclasses.replace(data, times=None), table).itertuples()
    assert (finding.start, finding.end, finding.summary) == (501, 560, summary)


def simulate_fleet(seed):
    rng, parts = np.random.default_rng(seed), []
    for asset in "abc":
        data = simulate_turbine(10, ord(asset))
        start = rng.integers(7) * DAY
        data.values[start : start + 2 * DAY, POWER] = 0
        data.values[start + 400 : start + 430, WIND] = 9.5
        data.values[rng.random(data.values.shape) < 0.02] = np.nan
        parts.append((data, score_against(data, simulate_turbine(10, ord(asset)))))
    order = np.arange(30 * DAY).reshape(3, -1).T.ravel()
    values = np.concatenate([data.values for data, _ in parts])[order]
    assets = np.array([*"abc"] * 10 * DAY, object)
    whole = dataclasses.replace(data, values=values, times=data.times.repeat(3), assets=assets)
    return whole, pd.concat([table for _, table in parts]).iloc[order], parts


@pytest.mark.parametrize("seed", range(2))
def test_a_fleet_has_its_assets_findings_however_it_is_cut(seed, monkeypatch):
    data, table, parts = simulate_fleet(seed)
    places = ["start", "end", "signal", "kind"]
    alone = [list_findings(*part)[places].values.tolist() for part in parts]
    monkeypatch.setattr(collector, "_limit_rows", lambda *_: 1000)
    whole = list_findings(data, table)
    for asset, expected_rows in zip("abc", alone, strict=True):
        assert expected_rows and sorted(
            whole[whole.asset == asset][places].values.tolist()
        ) == sorted(expected_rows)
    cuts = np.unique([0, len(data), *np.random.default_rng(seed).integers(0, len(data), 12)])
    findings = FindingsCollector(data)
    for start, stop in itertools.pairwise(cuts):
        findings.add(data[start:stop], table.iloc[start:stop])
        so_far = findings.result().table
    pd.testing.assert_frame_equal(so_far, whole)


def test_many_alarms_are_counted_in_flat_memory_and_hide_nothing():
    values = np.random.default_rng(0).normal(size=(32_768, 1))
    alarms = np.arange(len(values)) % 16 == 0
    table = pd.DataFrame({"score": 1.0, "decision": np.where(alarms, "anomalous", "normal")})
    data = SignalTable(("x",), values)
    findings, sizes = FindingsCollector(data), []
    for block in range(12):
        lasting = (block == 1) & (table.index < 497)
        findings.add(data, table.assign(decision=table.decision.mask(lasting, "anomalous")))
        sizes.append(len(pickle.dumps(findings)))
    assert max(sizes[6:]) < 1.05 * max(sizes[:6])
    fault, blips = findings.result().table.itertuples()
    assert (fault.start, fault.end) == (32_769, 32_768 + 497)
    assert f"{12 * 2048 - 32:,} times" in blips.summary


def test_scores_of_other_data_are_refused(data):
    with pytest.raises(InputError, match="4,320 rows, and the scores 5"):
        list_findings(data, score_against(data, data)[:5])
    with pytest.raises(InputError, match="`decision`"):
        list_findings(data, pd.DataFrame({"score": [1.0]}))


def test_the_report_sets_sensor_faults_apart_and_draws_the_power_curve(data):
    data.values[5 * DAY : 6 * DAY, POWER] = 0
    data.values[900:960, OIL] = 61
    without_counter = dataclasses.replace(data, names=NAMES[:4], values=data.values[:, :4])
    findings = FindingsCollector(without_counter, plots=True)
    findings.add(without_counter, score_against(data, simulate_turbine()))
    plant, sensors = render_findings(findings.result(), can_zoom=True)
    assert "Power was" in plant.body and "frozen" not in plant.body
    assert "Against <bdi>Wind</bdi>" in plant.body and 'class="dots faulty" d="M' in plant.body
    assert sensors.title == "Sensor faults" and "Oil was frozen" in sensors.body
    assert "Against <bdi>what was expected" in sensors.body
    assert "nan" not in plant.body + sensors.body


def test_a_correlated_signal_that_failed_too_does_not_explain_a_fault():
    rng = np.random.default_rng(0)
    sun = rng.uniform(0, 1, 500)
    normal = np.c_[sun, 0.97 * sun, sun + rng.normal(0, 0.03, 500), rng.random(500)]
    assert find_explaining_signal(normal, np.array([[0, 0, 0.9, 0.5]]), 0) == 2
    assert find_explaining_signal(normal, np.array([[0, 0.9, 0.9, 0.5]]), 0) == 1
    assert find_explaining_signal(normal, normal[:5], 3) is None
