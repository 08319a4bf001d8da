"""Eight forced CPU devices against one, in a subprocess, since JAX fixes their number at start."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import zoo
from tests.zoo.scaling.eight_devices import DETECTORS, make_images

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("devices")]

QUICK_COMPILING = "--xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__[:2] == (0, 10):  # XLA aborts on a flag that it does not know
    QUICK_COMPILING += " --xla_cpu_use_fusion_emitters=false"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("devices")


@pytest.fixture(scope="module")
def results(folder):
    run = subprocess.run(
        [sys.executable, "-m", "tests.zoo.scaling.eight_devices", folder],
        cwd=Path(__file__).parents[3],
        env={**os.environ, "JAX_PLATFORMS": "cpu", "XLA_FLAGS": QUICK_COMPILING},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    return pickle.loads((folder / "results.pickle").read_bytes())


@pytest.mark.parametrize("name", DETECTORS)
def test_weights_batch_statistics_and_gradients_equal_one_devices(results, name):
    """The optimiser's moments hold the gradients: SupCon's agree only if it saw the whole batch."""
    one, eight = (run["train_state"] for run in results[name])
    assert one["['step']"] == 2 and any("statistics" in key for key in one)
    assert any(np.abs(leaf).max() > 1e-3 for key, leaf in one.items() if "optimiser" in key)
    for key, leaf in one.items():
        tolerance = 1e-4 * np.abs(leaf.astype(float)).max(initial=0) + 1e-7
        if "params" in key:  # Adam turns the rounding of a zero gradient into whole steps.
            tolerance += 4e-6
        np.testing.assert_allclose(eight[key], leaf, rtol=0, atol=tolerance, err_msg=key)


@pytest.mark.parametrize("name", DETECTORS)
def test_each_device_holds_and_works_on_a_part_of_the_batch(results, name):
    one, eight = results[name]
    per_device = -(-DETECTORS[name].batch_size // 8)
    assert eight["shards"] == [(device, per_device) for device in range(8)]
    assert not [shape for shape in eight["gathered"] if shape[1:3] in ((8, 8), (4, 4))]
    # At this size the optimiser, which every device runs whole, is much of the step.
    assert eight["flops"] < 0.5 * one["flops"]


def test_a_model_from_eight_devices_scores_alike_on_one(results, folder, quick_compiling):
    scores = zoo.score(zoo.load(folder / "supcon"), make_images()).score
    assert scores.nunique() > 40
    np.testing.assert_allclose(results["scoring"]["scores"], scores, atol=1e-3)


def test_scoring_splits_the_bank_and_gives_the_state_back_without_padding(results):
    normal, faulty = results["scoring"]["shards"]  # 28 and 15 entries
    assert normal == [(device, 4) for device in range(8)]
    assert faulty == [(device, 2) for device in range(8)]
    assert results["scoring"]["kept"]


def test_a_sharded_bank_votes_alike_and_is_never_gathered(results):
    one, eight = results["voting"]
    np.testing.assert_allclose(eight["votes"][0], one["votes"][0], atol=1e-6)
    np.testing.assert_array_equal(eight["votes"][1], one["votes"][1])
    assert max(map(np.prod, eight["gathered"])) <= 11 * 8 * 7  # queries, devices, neighbours
    assert eight["flops"] < 0.2 * one["flops"]


def test_the_grid_of_thresholds_is_split_and_gives_the_same_pair(results):
    one, eight = results["calibrating"]
    assert one["pair"][2] > 0 and eight["pair"] == one["pair"] and eight["cut"] == one["cut"]
    assert eight["flops"] < 0.2 * one["flops"]
