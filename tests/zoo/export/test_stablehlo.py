import functools
import hashlib
import json
import re
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import zoo
from tests import plants
from tests.fixtures import saved
from zoo import saving
from zoo.cli.main import main
from zoo.export import export

pytestmark = pytest.mark.xdist_group("stablehlo")

FIXTURES = saved.get_folder(saving.FORMAT_VERSION)
NAMES = {"decision": "decisions", "camera": "cameras"}
INDICES = {"root_cause": "signals", "likely_class": "classes"}


@functools.cache
def load_model(name):
    return zoo.load(FIXTURES / name)


def load_arrays(name):
    return saved.read_arrays(FIXTURES, saved.read_cases(FIXTURES)[name]["input"])


def opened(path):
    return jax.export.deserialize(bytearray(Path(path).read_bytes()))


def about(path):
    return json.loads(Path(f"{path}.json").read_text())


def make_inputs(parts):
    """All that any call may want, made as docs/export.md says."""
    inputs = {}
    if "values" in parts:
        inputs["values"] = np.float32(parts["values"])
        inputs["rest"] = np.float32(parts["values"] - inputs["values"])
    else:
        inputs["images"] = np.float32(parts["images"])
    if "times" in parts:
        ticks = parts["times"].astype("datetime64[ns]").astype(np.int64)
        inputs["seconds"], inputs["nanoseconds"] = np.divmod(ticks, 10**9)
    return inputs


def call_live(path, inputs, size, **for_all):
    """The outputs of calls on so many samples each."""
    call, described = opened(f"{path}.live").call, about(path)["live"]
    state, found = np.zeros(described["state"]["shape"], np.int32), []
    for first in range(0, len(next(iter(inputs.values()))), size):
        given = {name: part[first : first + size] for name, part in inputs.items()} | for_all
        outputs, state = call({name: given[name] for name in described["inputs"]}, state)
        found.append(outputs)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)


def assert_equals_table(outputs, table, path):
    described = about(path)
    assert {"score", "decision"} <= set(outputs)
    for name, found in outputs.items():
        if name in NAMES:
            assert [described[NAMES[name]].get(str(i), "") for i in found] == list(table[name])
        elif name in INDICES:
            assert [[*described[INDICES[name]], ""][i] for i in found] == list(table[name])
        elif name in ("low", "high"):
            low, high = plants.get_limits(table, described["signals"])
            found = np.float64(found) + outputs.get(f"{name}_rest", 0)
            wanted = low if name == "low" else high
            width = np.where(high > low, high - low, 1)
            np.testing.assert_allclose((found - wanted) / width, 0 * wanted, atol=1e-3)
        elif name in table:
            np.testing.assert_allclose(np.float64(found), np.float64(table[name]), 1e-3, 1e-5)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")

    @functools.cache
    def export_model(name):
        with pytest.warns(match="variation of 'meter'") if "aid" in name else nullcontext():
            return export(load_model(name), "stablehlo", folder / f"{name}.stablehlo")[0]

    return export_model


@pytest.fixture(scope="module")
def called_without_zoo(exported):
    for name in zoo.detector_names():
        path, inputs = exported(name), make_inputs(load_arrays(name))
        np.savez(path.with_suffix(".in.npz"), *map(inputs.get, about(path)["plain"]["inputs"]))
    caller = Path(__file__).with_name("bare_caller.py")
    subprocess.run([sys.executable, "-I", caller, path.parent], check=True, cwd=path.parent)
    return lambda name: dict(np.load(exported(name).with_suffix(".out.npz")))


@pytest.mark.filterwarnings("ignore::zoo.InputWarning")
@pytest.mark.parametrize("name", zoo.detector_names())
def test_a_process_with_only_jax_gives_the_same_scores(
    name, exported, called_without_zoo, quick_compiling
):
    bare = {key: part for key, part in load_arrays(name).items() if key not in ("sites", "groups")}
    table = zoo.score(load_model(name), saved.as_data(bare))
    assert_equals_table(called_without_zoo(name), table, exported(name))


@pytest.mark.parametrize("name", zoo.detector_names())
def test_the_files_are_portable_and_as_described(name, exported):
    path = exported(name)
    for call in ("plain", "live"):
        described = about(path)[call]
        content = path.with_name(described["file"]).read_bytes()
        assert hashlib.sha256(content).hexdigest() == described["sha256"]
        assert str(Path(zoo.__file__).parent).encode() not in content
    program = opened(path)
    assert program.platforms == ("cpu", "cuda", "tpu") and program.nr_devices == 1
    assert not program.disabled_safety_checks
    code = program.mlir_module()
    assert "f64>" not in code
    # JAX's check of the shapes given, which is resolved before any device compiles the code.
    assert set(re.findall(r"custom_call @([\w.]+)", code)) == {"shape_assertion"}


@pytest.mark.filterwarnings("ignore::zoo.InputWarning")
@pytest.mark.parametrize("name", ["aid", "esn", "convlstm"])
def test_calls_on_one_sample_each_equal_one_call_on_all(name, exported, quick_compiling):
    parts = load_arrays(name)
    if "times" in parts:  # across the end of int32's seconds, and with fractions of one
        late = np.datetime64("2038-01-19T03:04:00") - parts["times"][0]
        fractions = np.arange(len(parts["times"])) * np.timedelta64(370, "ms")
        parts["times"] = parts["times"] + late + fractions
    table = zoo.score(load_model(name), saved.as_data(parts))
    assert_equals_table(call_live(exported(name), make_inputs(parts), 1), table, exported(name))


def test_known_sites_and_modules_are_judged_as_on_the_host(exported, quick_compiling):
    path, parts = exported("supcon"), load_arrays("supcon")
    table = zoo.score(load_model("supcon"), saved.as_data(parts))
    inputs = make_inputs(parts) | {"groups": parts["groups"].astype(np.int32)}
    for index, site in enumerate(about(path)["sites"]):
        selected = parts["sites"] == site
        found = call_live(
            path, {k: v[selected] for k, v in inputs.items()}, 8, site=np.int32(index)
        )
        assert_equals_table(found, table[selected], path)


def test_a_new_site_of_another_size_is_measured_once(exported, quick_compiling):
    path, rng = exported("supcon"), np.random.default_rng(0)
    images = np.float32(rng.normal(3000, 50, (64, 9, 21)) + np.arange(64)[:, None, None])
    images[3] = np.nan
    model, tables = load_model("supcon"), []
    with pytest.warns(zoo.InputWarning):
        for half in np.split(images, 2):
            model, table = zoo.watch(model, zoo.read(half, sites="east"))
            tables.append(table)
    found = call_live(path, {"images": images, "groups": np.arange(64)}, 32, site=np.int32(-1))
    assert_equals_table(found, pd.concat(tables), path)


def test_the_plain_call_takes_the_rest_only_where_float32_is_too_coarse(tmp_path, quick_compiling):
    frame = plants.make_readings(700).assign(setting=np.where(np.arange(700) < 9, 1000.3, 1000.1))
    frame["a"] = frame.a.clip(upper=11.3)
    model = zoo.fit(load_model("aid").detector, frame[:600], limits={"a": (None, 11.3)})
    frame.iloc[650, 1] += 9
    path = export(model, "stablehlo", tmp_path / "plant")[0]
    values = frame[600:].to_numpy()
    found, table = opened(path).call(values), zoo.score(model, frame[600:])
    assert (values[:, 0] == 11.3).any() and table.root_cause[50] == "b"
    assert_equals_table({k: v for k, v in found.items() if k not in ("low", "high")}, table, path)
    for side, wanted in zip(("low", "high"), plants.get_limits(table, frame.columns), strict=True):
        np.testing.assert_allclose(found[side], wanted, atol=1e-3)
    outside = (np.float32(values) < found["low"]) | (np.float32(values) > found["high"])
    np.testing.assert_array_equal(outside, found["flags"])
    np.testing.assert_array_equal(outside, plants.is_outside_limits(frame[600:], table))


@pytest.mark.filterwarnings("ignore::zoo.InputWarning")
def test_a_fleet_is_called_with_an_assets_index(exported, quick_compiling):
    path, parts = exported("aid_fleet"), load_arrays("aid_fleet")
    table, inputs = zoo.score(load_model("aid_fleet"), saved.as_data(parts)), make_inputs(parts)
    call, assets = opened(path).call, about(path)["assets"]
    assert about(path)["plain"]["call"] == "outputs = call(values, rest, asset)"
    for index, name in enumerate(assets):
        selected = (
            inputs["values"][parts["assets"] == name],
            inputs["rest"][parts["assets"] == name],
        )
        assert_equals_table(call(*selected, np.int32(index)), table[table.asset == name], path)
    for unknown in (-1, len(assets)):
        assert (call(*selected, np.int32(unknown))["decision"] == zoo.Decision.REVIEW).all()


def test_aids_window_stays_out_of_the_file(exported):
    state, content = load_model("aid").state, exported("aid").read_bytes()
    rows = np.asarray(state.gaussian.window.items)
    assert rows[50].all() and rows[50].tobytes() not in content
    assert f"tensor<{len(rows)}x" not in opened(exported("aid")).mlir_module()


def test_the_command_replaces_its_own_files_and_no_others(tmp_path, capsys):
    def run(out):
        flags = [f"--model={FIXTURES / 'frame_max'}", "--format=stablehlo", f"--out={out}"]
        return main(["export", *flags]), capsys.readouterr().err

    for _ in range(2):
        assert run(tmp_path / "new" / "scorer")[0] == 0
    written = sorted(path.name for path in (tmp_path / "new").iterdir())
    assert written == ["scorer", "scorer.json", "scorer.live"]
    (tmp_path / "model.json").write_text("{}")
    for out, cause in [
        ("new", "is a folder"),
        ("model.json/scorer", "is a file"),
        ("model.json", "is no export"),
        ("model", "is no export"),
    ]:
        code, message = run(tmp_path / out)
        assert code == 2 and cause in message and message.count("\n") == 1
    assert (tmp_path / "model.json").read_text() == "{}" and not (tmp_path / "model").exists()


@pytest.mark.slow
def test_aids_history_and_frozen_readings_are_exported(tmp_path):
    model, frame = zoo.fit(zoo.AID(), plants.make_readings(4000)), plants.make_readings(200, seed=1)
    frame.iloc[100:150] = frame.mean().to_numpy()
    path = export(model, "stablehlo", tmp_path / "aid.stablehlo")[0]
    table = zoo.score(model, frame)
    inputs = make_inputs({"values": frame.to_numpy(), "times": frame.index.to_numpy()})
    assert_equals_table(call_live(path, inputs, 50), table, path)
    assert set(table.decision[115:150]) == {"anomalous"} and set(table.decision[:100]) == {"normal"}
