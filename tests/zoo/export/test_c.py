import functools
import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import zoo
from tests.scenes import frames, leaking
from zoo.cli.main import main
from zoo.export import emulator, export

_STRICT = "gcc -std=c99 -pedantic -Wall -Wextra -Wconversion -Wshadow -Werror -O1"
_SANITISED = "-fsanitize=address,undefined -fno-sanitize-recover=all"
_OTHER = {
    "mask": np.array([[0, 1], [1, 1]]),
    "size": (32, 32),
    "despeckle": False,
    "tolerance": 0.0,
    "votes": 1,
    "recurrent": False,
    "order": "random",
    "training_blocks": 20,
    "transient": 4,
    "least_shaded": None,
}

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="no gcc on PATH")


def draw_footage(size=(48, 64), plain=False):
    """Returns frames with leaks, noise, outages and freezes, some of them during learning."""
    rng = np.random.default_rng(0)
    scene = np.full((170, *size), 150) if plain else frames(170, 0.06, size=size)
    light = rng.uniform(0.7, 1.1, (170, 1, 1)) * np.linspace(0.8, 1, size[1])
    images = (scene * (1 if plain else light) + rng.normal(0, 3, scene.shape)).clip(0, 255)
    images[:2], images[30:38], images[135:141], images[143] = 0, images[29], images[134], 3
    images[150:160] = leaking(images[150:160], side=9)
    images[160:165] = rng.integers(256, size=(5, *size))
    images[165], images[166] = 255, 255 - images[167]
    return images.astype(np.uint8)


@functools.cache
def watch_case(name):
    detector = zoo.ESN(**_OTHER) if name == "other" else zoo.ESN()
    images = draw_footage((75, 29)) if name == "other" else draw_footage(plain=name == "plain")
    return images, *zoo.watch(detector, images)


def build_program(model, folder):
    export(model, "c", folder)
    command = f"{_STRICT} {_SANITISED} -o judge example.c zoo_esn.c"
    subprocess.run(command.split(), cwd=folder, check=True)

    def run(images, *flags):
        header = b"P5\n# a comment, 1\n%d %d\n255\n" % images.shape[:0:-1]
        stream = b"".join(header + image.tobytes() for image in images)
        output = subprocess.check_output([folder / "judge", *flags], input=stream)
        return pd.read_csv(io.BytesIO(output))

    return run


def assert_same(found, expected):
    for column in ("score", "decision", "camera"):
        assert list(found[column]) == list(expected[column])


@pytest.mark.parametrize("name", ["default", "plain", "other"])
def test_c_judges_bit_for_bit_and_learns_the_same(name, tmp_path):
    images, model, watched = watch_case(name)
    if name == "plain":  # also decide by calibrated thresholds, which scores meet exactly
        cuts = np.unique(watched.score[watched.decision == "anomalous"])[[0, 2]]
        model = model.with_thresholds(zoo.Thresholds(*cuts))
    run = build_program(model, tmp_path)
    expected = zoo.watch(model, images[125:])[1]
    assert set(expected.decision) == {"normal", "anomalous", "review"}
    assert_same(run(images[125:]), expected)
    # Floats are rounded in another order, which may move an int8 weight by one.
    learned = run(images, "--learn")
    assert_same(learned.assign(score=0), watched.assign(score=0))
    np.testing.assert_allclose(learned.score, watched.score, rtol=0.05, atol=0.15)


@pytest.mark.skipif(not emulator.is_installed(), reason="no ARM compiler or QEMU on PATH")
def test_a_cortex_m7_agrees_within_the_papers_memory():
    images, model, watched = watch_case("default")
    judged, expected = emulator.emulate(model, images[140:], False), zoo.score(model, images[140:])
    assert list(judged.scores) == list(expected.score)
    assert [zoo.Decision(d).name.lower() for d in judged.decisions] == list(expected.decision)
    assert judged.sections["weights"] == 16 * 1024
    assert 128 * 1024 < judged.ram - 12 * len(model.state.zone) <= 129 * 1024
    learned = emulator.emulate(model, images[:120], True)
    np.testing.assert_allclose(learned.scores, watched.score[:120], atol=0.15)
    assert learned.decisions[-1] == 0 and learned.ram <= 400 * 1024


def test_the_command_writes_a_source_that_needs_no_library(tmp_path):
    zoo.save(watch_case("default")[1], tmp_path / "model")
    flags = f"--model={tmp_path / 'model'}", "--format=c", f"--out={tmp_path / 'c' / 'leak.c'}"
    assert main(["export", *flags]) == 0
    subprocess.run([*_STRICT.split(), "-ffreestanding", "-c", "leak.c"], cwd=tmp_path / "c")
    assert subprocess.check_output(["nm", "-u", tmp_path / "c" / "leak.o"]) == b""
    assert main(["export", *flags[:2]]) == 2


def test_what_cannot_be_exported_is_refused(tmp_path):
    images, model, _ = watch_case("default")
    (tmp_path / "file").write_text("kept")
    parts = model.state, model.preprocessing
    refusals = {
        "no format 'rust'": (model, "rust", tmp_path),
        "is a file": (model, "c", tmp_path / "file"),
        "cannot include": (model, "c", tmp_path / 'a"b.c'),
        "still learning": (zoo.watch(zoo.ESN(), images[:20])[0], "c", tmp_path),
        "quantised=true": (zoo.Model(zoo.ESN(quantised=False), *parts), "c", tmp_path),
        "this is AID": (zoo.Model(zoo.AID(), *parts), "c", tmp_path),
    }
    for message, arguments in refusals.items():
        with pytest.raises(zoo.InputError, match=message):
            export(*arguments)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]
