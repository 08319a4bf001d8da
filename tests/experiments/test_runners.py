"""Each runner and benchmark as a user starts it, at its quick size."""

import subprocess
import sys

import pandas as pd
import pytest
from PIL import Image

from experiments.benchmarks.__main__ import draw

pytestmark = pytest.mark.slow


def start(name, *flags):
    command = [sys.executable, "-m", f"experiments.{name}", *flags]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture
def tables(tmp_path):
    def run(name, *flags):
        done = start(name, "--size=quick", "--seed=1", f"--out={tmp_path}", *flags)
        assert done.returncode == 0, done.stderr
        assert list(tmp_path.glob("*.png"))
        return {path.stem: pd.read_csv(path) for path in tmp_path.glob("*.csv")}

    return run


def test_aid(tables, real_data):
    found = tables("aid", f"--data={real_data}")
    f1 = found["skab_leaderboard"].query("files == 'all'").set_index("method").f1
    assert f1["AID(), score"] > f1["always alarm"]
    assert "change point" in found["moved_storage"].event.tolist()


def test_plants(tables, real_data):
    found = tables("plants", f"--data={real_data}", "--parts=aid,tep", "--detector=aid")
    card = found["aid_scorecard"].iloc[0]
    assert card["planted found %"] > 0 and card["worst false %"] < 50
    tep = found["tep"].set_index("method")
    assert len(tep) == 5 and (tep["false %"] <= tep["false %"]["aid score"]).all()
    assert (tep["faulty rows found %"] > 50).all() and (tep["false %"] < 25).all()


def test_xltt(tables, real_data):
    found = tables("xltt", f"--data={real_data}")["risk_control"]
    assert (found[found.method == "xLTT"].risk <= 0.1).all() and len(found) == 10


def test_supcon(tables, real_data):
    found = tables("supcon", f"--data={real_data}")
    assert (found["real_modules"].auroc > 0.6).all()
    assert len(found["equal_budgets"]) == 3 and found["simulated_plants"].shape == (2, 3)


def test_receiver(tables):
    found = tables("receiver", "--sites=a", "--parts=defaults,baselines")
    assert len(found["simulated_defaults"]) == 4
    auroc = found["simulated_baselines"].set_index("method").auroc
    assert auroc["pca"] > max(0.8, auroc["time_of_day"])


def test_leak(tables):
    found = tables("leak")["simulated_grey_untuned"].groupby("detector").FNR.mean()
    assert found["ESN()"] < min(5, found["ESN.paper()"])


def test_headlines_are_the_mean_and_spread_of_three_seeds(tables):
    found = tables("headlines", "--parts=leak")
    values = found["by_seed"].groupby("figure", sort=False).value
    assert found["by_seed"].seed.unique().tolist() == [1, 2, 3]
    assert found["headlines"]["mean"].tolist() == pytest.approx(values.mean().tolist())
    assert found["headlines"]["std"].tolist() == pytest.approx(values.std().tolist())


def test_benchmarks(tables):
    speed = tables("benchmarks")["speed"]
    assert speed.work.nunique() == 10 and (speed[["steady_us", "peak_MB"]] > 0).all(axis=None)
    pandas, ours = (speed[speed.by == name].iloc[0] for name in ("pandas", "zoo.read"))
    assert ours.rate_over_peer == pytest.approx(pandas.steady_us / ours.steady_us)


def test_the_benchmarks_plot_has_room_for_the_full_size(tmp_path):
    works = [f"work {number}" for number in range(30)]
    table = pd.DataFrame({"work": works, "by": "us", "is_ours": True, "rate_over_peer": 2.0})
    draw(table, tmp_path / "speed.png")
    assert Image.open(tmp_path / "speed.png").height > 20 * len(works)


def test_help_has_the_shared_flags_and_a_mistake_is_one_line():
    assert all(flag in start("aid", "--help").stdout for flag in ("--data", "--seed", "--size"))
    for flags in ([], ["--data=nowhere"]):
        done = start("aid", *flags)
        assert done.returncode == 2 and done.stderr.count("\n") == 1
