"""Every table has four signals and the default settings, so that NBM is compiled once."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import zoo
from kernels import histogram
from tests.plants import assert_ignores_padding, is_alarm
from zoo.cli.main import main
from zoo.detectors.nbm import features, threshold

pytestmark = pytest.mark.xdist_group("nbm")

HEALTHY, FAULT = 4000, slice(1000, 1150)


def make_red_noise(rng, rows, memory):
    return signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=rows))


def make_turbine(rows=7000, seed=0, warming=0.0):
    """Power follows a curve with noise that grows with it, and warms a bearing with a lag."""
    rng = np.random.default_rng(seed)
    wind = np.hypot(*(5.5 * make_red_noise(rng, rows, 0.97) for _ in range(2)))
    power = 2000 * np.clip((wind - 3) / 9, 0, 1) ** 2
    power *= 1 + 0.04 * rng.normal(size=rows)
    air = (
        10
        + 3 * make_red_noise(rng, rows, 0.98)
        + warming * np.clip(np.arange(rows) / 1000 - 4, 0, 1)
    )
    bearing = 20 + air + signal.lfilter([0.1], [1, -0.9], power) / 100 + 0.3 * rng.normal(size=rows)
    columns = {"wind": wind + 0.1 * rng.normal(size=rows), "power": power, "air": air}
    times = pd.date_range("2025-01-01", periods=rows, freq="10min")
    return pd.DataFrame(columns | {"bearing": bearing}, times)


def assert_found(table, rows, name, share=0.7, blamed=0.8):
    alarm, elsewhere = is_alarm(table), np.ones(len(table), bool)
    elsewhere[rows.start : rows.stop + 30] = False
    assert alarm[rows].mean() > share
    assert alarm[elsewhere].mean() < 0.01
    assert (table.root_cause[rows][alarm[rows]] == name).mean() > blamed


@pytest.fixture(scope="module")
def model():
    return zoo.fit(zoo.NBM(), make_turbine()[:HEALTHY])


@pytest.fixture
def rest():
    return make_turbine()[HEALTHY:].copy()


def inject_fault(frame, fault, rows=FAULT):
    values = frame.bearing.iloc[rows].to_numpy()
    frame.iloc[rows, 3] = {
        "offset": values + 5,
        "drift": values + np.linspace(0, 15, len(values)),
        "stuck": values[0],
        "noise": values + 4 * np.random.default_rng(0).normal(size=len(values)),
    }[fault]
    return frame


@pytest.mark.parametrize("fault", ["offset", "drift", "stuck", "noise"])
def test_a_fault_is_found_and_blamed_by_score_watch_and_scan(model, rest, fault):
    faulty = inject_fault(rest, fault)
    scanned = zoo.scan(pd.concat([make_turbine()[:HEALTHY], faulty]))[1][HEALTHY:]
    for table in (zoo.score(model, faulty), zoo.watch(model, faulty)[1], scanned):
        assert_found(table, FAULT, "bearing")


def test_limits_follow_the_load_and_hold_the_healthy_readings(model, rest):
    table = zoo.score(model, rest)
    low, expected, high = (table[f"power.{s}"].to_numpy() for s in ("low", "expected", "high"))
    assert ((low < expected) & (expected < high)).all()
    assert ((low < rest.power) & (rest.power < high)).mean() > 0.99
    assert np.abs(expected - rest.power).mean() < 0.1 * rest.power.std()
    assert np.median((high - low)[rest.wind > 11]) > 2 * np.median((high - low)[rest.wind < 4])


def test_the_limits_are_a_few_sigmas_of_the_residual(model, rest):
    table = zoo.score(model, rest)
    sigma = np.std(rest.bearing.to_numpy() - table["bearing.expected"])
    assert 3 < np.median(table["bearing.high"] - table["bearing.expected"]) / sigma < 6


def test_a_lasting_offset_within_the_limits_is_found(model, rest):
    rest.iloc[FAULT, 3] += 1  # 2.5 sigmas of the residual
    assert is_alarm(zoo.score(model, rest))[FAULT].mean() > 0.8


def test_a_reading_in_alarm_lies_outside_its_limits(model, rest):
    table = zoo.score(model, inject_fault(rest, "offset"))[FAULT]
    above = rest.bearing[FAULT].to_numpy() > table["bearing.high"]
    assert above[is_alarm(table)].mean() > 0.95
    assert (is_alarm(table) == (table.score > 1)).all()


def test_rows_give_the_same_in_any_chunks_and_across_saving(rest, tmp_path):
    frame = inject_fault(rest, "offset", slice(700, 760))[:900]
    whole, model, parts = zoo.watch(zoo.NBM(), frame)[1], zoo.NBM(), []
    for first, last in [(0, 70), (70, 510), (510, 512), (512, 705), (705, 900)]:
        model, table = zoo.watch(model, frame[first:last])
        parts.append(table)
        if last == 705:
            zoo.save(model, tmp_path / "model")
            model = zoo.load(tmp_path / "model")
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), whole, check_exact=True)
    assert (whole.decision[:384] == "learning").all()
    assert is_alarm(whole)[700:760].any()


def test_a_watch_from_nothing_settles(rest):
    table = zoo.watch(
        zoo.NBM(), pd.concat([make_turbine()[:HEALTHY], inject_fault(rest, "offset")])
    )[1]
    assert_found(table, slice(HEALTHY + FAULT.start, HEALTHY + FAULT.stop), "bearing")


def test_a_lasting_fault_stays_in_alarm_until_a_change_point(model, rest):
    table = zoo.watch(model, inject_fault(rest, "offset", slice(500, None)))[1]
    (change,) = np.flatnonzero(table.change_point)
    assert 500 + zoo.NBM().adaptation <= change < 1100
    assert table.root_cause[change] == "bearing"
    assert is_alarm(table)[510:change].mean() > 0.98
    assert is_alarm(table)[change + 10 :].mean() < 0.01
    assert is_alarm(zoo.score(model, rest))[510:2500].mean() > 0.98


def test_a_fault_is_learned_only_after_its_change_point(model, rest):
    table = zoo.watch(model, inject_fault(rest, "offset", slice(500, None)))[1]
    residual = rest.bearing.to_numpy() - table["bearing.expected"].to_numpy()
    assert residual[800:950].mean() > 4.7 and residual[-500:].mean() < 4


@pytest.mark.parametrize("rows", [slice(3000, 4150), slice(5100, 7000)])
def test_scan_finds_a_fault_that_fills_much_of_the_data(rows):
    frame = inject_fault(make_turbine(), "offset", rows)
    model, table = zoo.scan(frame)
    # Long after the onset, a warm bearing and cold air explain the readings almost equally well.
    assert_found(table, rows, "bearing", share=0.9, blamed=0.5)
    findings = zoo.list_findings(frame, table)
    assert findings.loc[0, ["signal", "kind"]].tolist() == ["bearing", "high"]
    assert findings.end[0] - findings.start[0] > pd.Timedelta("7D")
    assert is_alarm(zoo.score(model, frame))[rows].mean() > 0.9


def test_a_fixed_model_asks_for_review_after_weeks_and_still_finds_what_is_new(model):
    frame = make_turbine(9000)[HEALTHY:].copy()
    frame.iloc[500:, 3] += 5
    frame.iloc[4000:4100, 1] += 1500
    table = zoo.score(model, frame)
    assert is_alarm(table)[:500].mean() < 0.01 and is_alarm(table)[510:2500].mean() > 0.95
    assert (table.decision[2700:3900] == "review").mean() > 0.95
    assert is_alarm(table)[4000:4100].mean() > 0.8
    findings = zoo.list_findings(frame, table)
    assert findings.loc[0, ["signal", "kind"]].tolist() == ["bearing", "high"]
    assert findings.end[0] - findings.start[0] > pd.Timedelta("24D"), findings.to_string()


def test_a_season_that_was_never_learned_is_for_review(model):
    table = zoo.score(model, make_turbine(warming=14)[HEALTHY:])[1000:]
    assert is_alarm(table).mean() < 0.05
    review = table[table.decision == "review"]
    assert len(review) and (review.root_cause == "air").mean() > 0.8


def test_all_readings_frozen_is_an_alarm(model, rest):
    first = np.flatnonzero(rest.wind.between(7, 9))[200]
    rest.iloc[first : first + 100] = rest.iloc[first].to_numpy()
    alarm = is_alarm(zoo.watch(model, rest)[1])
    assert alarm[first + 20 : first + 100].all() and alarm.mean() < 0.05


def test_one_frozen_period_does_not_hide_another():
    frame = make_turbine()
    for first in (2000, 5000):
        frame.iloc[first : first + 150, 2] = frame.air.iloc[first]
    table = zoo.scan(frame)[1]
    assert (table.root_cause[np.r_[2020:2150, 5020:5150]] == "air").all()
    assert is_alarm(table).mean() < 0.05


def test_gaps_and_an_outlier_neither_alarm_nor_hide_a_fault():
    frame = inject_fault(make_turbine(), "offset", slice(5000, 5150))
    frame = frame.mask(np.random.default_rng(1).random(frame.shape) < 0.05)
    frame.iloc[200, 3], frame.iloc[6000:6300, 0] = 65535, np.nan
    table = zoo.watch(zoo.fit(zoo.NBM(), frame[:HEALTHY]), frame[HEALTHY:])[1]
    assert_found(table, FAULT, "bearing")


def test_padding_changes_no_verdict(rest):
    detector, values = zoo.NBM(), np.float32(rest[:1000] - rest.iloc[0])
    update = jax.jit(detector.update)
    state = detector.init(jax.random.key(0), zoo.Signals(values))
    assert_ignores_padding(lambda batch: update(state, batch)[1], values)


def test_a_computed_column_does_not_hide_its_inputs_fault():
    frame = inject_fault(make_turbine(), "offset", slice(5000, 5150)).drop(columns="wind")
    frame["rise"] = frame.bearing - frame.air
    table = zoo.score(zoo.fit(zoo.NBM(), frame[:HEALTHY]), frame[HEALTHY:])
    assert is_alarm(table)[FAULT].mean() > 0.7 > 0.05 > is_alarm(table)[: FAULT.start].mean()
    assert table.root_cause[FAULT].isin(["bearing", "rise"]).mean() > 0.7


def test_logged_events_are_not_learned():
    frame = inject_fault(make_turbine(), "offset", slice(0, 4000))
    log = pd.DataFrame({"start": [frame.index[0]], "end": [frame.index[3999]]})
    table = zoo.scan(frame, events=log)[1]
    assert (table.decision[:4000] != "normal").mean() > 0.95
    assert is_alarm(table)[4030:].mean() < 0.01


def test_too_few_rows_give_a_warning_and_no_verdicts(rest):
    with pytest.warns(zoo.InputWarning, match="too few for NBM"):
        model = zoo.fit(zoo.NBM(), rest[:100])
    assert (zoo.score(model, rest).decision == "learning").all()


def test_more_accepted_false_alarms_lower_the_threshold(model):
    def fit_threshold(monthly):
        fitted = zoo.fit(zoo.NBM(false_alarms_a_month=monthly), make_turbine()[:HEALTHY])
        return float(fitted.state.model.parameters.threshold)

    assert fit_threshold(0.1) > float(model.state.model.parameters.threshold) > fit_threshold(10)
    with pytest.raises(zoo.InputError, match="false_alarms_a_month"):
        dataclasses.replace(model.detector, false_alarms_a_month=0)


def test_the_certified_threshold_bounds_the_false_alarm_rate():
    monthly, gap, share = 2.0, np.float32(3600), 2 * 64 / 720
    count = jax.jit(jax.vmap(threshold.count_peak))
    certify = jax.jit(threshold.certify_threshold)
    law, rng = stats.lognorm(0.6, scale=2), np.random.default_rng(0)
    peaks = [count(np.float32(law.rvs(100, rng)), np.ones(100)).sum(0) for _ in range(100)]
    rates = np.array([law.sf(certify(one, monthly, gap)) for one in peaks])
    assert (rates > share).mean() <= 0.1 and rates.mean() > share / 3
    assert certify(np.float32(np.arange(histogram.BINS) == 9), monthly, gap) == 0


def test_the_moving_averages_are_those_of_a_plain_loop():
    rng = np.random.default_rng(0)
    values, restarts = np.float32(rng.normal(size=(128, 2))), np.isin(np.arange(128), [30, 64])
    averages, blocks, expand = features.init_averages(2), [], jax.jit(features.expand)
    for rows in (slice(0, 40), slice(40, 80), slice(80, 120)):
        averages, block, _ = expand(averages, values[rows], np.zeros(40), restarts[rows])
        blocks.append(block)
    layout = features.choose_layout(2)
    found = np.concatenate(blocks)[:, layout.present : layout.size]
    for row in range(120):
        past = values[max([0, *np.flatnonzero(restarts[: row + 1])]) : row, 0][::-1]
        for decay, mean in zip(layout.decays, found[row], strict=True):
            wanted = (
                np.average(past, weights=decay ** np.arange(len(past)))
                if len(past)
                else values[row, 0]
            )
            assert mean == pytest.approx(wanted, abs=1e-5)


def test_the_command_scans_and_saves_a_model_that_watch_goes_on_with(tmp_path, capsys):
    frame, out, folder = (
        inject_fault(make_turbine(), "offset"),
        tmp_path / "out",
        tmp_path / "model",
    )
    frame[:6000].to_csv(tmp_path / "year.csv", index_label="time")
    frame[6000:].to_csv(tmp_path / "later.csv", index_label="time")
    flags = [f"--out={out}", f"--model={folder}"]
    assert main(["scan", str(tmp_path / "year.csv"), *flags]) == 0
    worst = pd.read_csv(out / "findings.csv").iloc[0]
    assert (worst.signal, worst.kind, worst.start[:10]) == ("bearing", "high", "2025-01-07")
    assert worst.summary in capsys.readouterr().err
    assert worst.summary in (out / "report.html").read_text()
    assert main(["watch", str(tmp_path / "later.csv"), *flags, "--noreport"]) == 0
    assert (pd.read_csv(out / "scores.csv").decision == "normal").mean() > 0.98


def test_scan_takes_another_detector_and_refuses_images(rest):
    rest.iloc[1000:1020, 3] += 30
    table = zoo.scan(rest, zoo.AID.paper(window=2880, threshold=0.9999999))[1]
    assert (table.time == rest.index).all()
    assert_found(table, slice(1000, 1020), "bearing")
    with pytest.raises(zoo.InputError, match="scan takes signals"):
        zoo.scan(np.zeros((3, 8, 8)))


@pytest.mark.slow
def test_a_wide_table_with_gaps_is_quiet_and_shows_a_fault():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(3000, 10)) @ rng.normal(size=(10, 300)) + rng.normal(size=(3000, 300))
    rows[2500:2560, 7] += 5
    rows[rng.random(rows.shape) < 0.05] = np.nan
    table = zoo.watch(zoo.fit(zoo.NBM(), rows[:2000]), rows[2000:])[1]
    assert_found(table, slice(500, 560), "7")


@pytest.mark.slow
def test_real_pv_data_is_quiet_and_a_fault_after_65535_is_found(real_data):
    pv, faulty = (
        real_data / "awkward/signals" / n for n in ("healthy_pv.csv", "fault_after_65535.csv")
    )
    assert is_alarm(zoo.watch(zoo.NBM(), pv)[1]).mean() < 0.01
    alarm = is_alarm(zoo.watch(zoo.NBM(), faulty)[1])
    assert alarm[1500:1550].mean() > 0.7 and alarm[:1500].mean() < 0.01
