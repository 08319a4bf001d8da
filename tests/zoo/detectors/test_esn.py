import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import zoo
from tests.scenes import LEARNING_FRAMES, frames, leaking
from zoo import api
from zoo.data import batching
from zoo.data.quantisation import box_resize
from zoo.detectors.esn.network import draw_network
from zoo.detectors.esn.zone import find_zone_blocks
from zoo.inference.steps import Stepper


@functools.cache
def fit_esn(noise):
    return zoo.fit(zoo.ESN(), frames(110, noise))


def decide(model, images):
    return zoo.score(model, images).decision.tolist()


def to_batch(images):
    """Returns a batch that is padded to the size that `zoo.score` has compiled."""
    model = fit_esn(0)
    batch = model.preprocessing.prepare(zoo.read(images))[1].batch(np.arange(len(images)))
    return batching.pad(batch, model.preprocessing.batch_size)


@pytest.mark.parametrize("noise", [0, 0.0003, 0.01, 0.1])
def test_a_leak_of_three_dozen_pixels_is_found_without_tuning(noise):
    assert decide(fit_esn(noise), frames(100, noise, seed=1)).count("normal") >= 99
    assert set(decide(fit_esn(noise), leaking(frames(30, noise, seed=2)))) == {"anomalous"}


@pytest.mark.parametrize(
    "convert",
    [
        lambda grey: grey > 120,
        lambda grey: np.where(grey > 120, 1.0, -1.0),
        lambda grey: grey / 255,
        lambda grey: 255 - grey,
        lambda grey: 29_000 + 4 * grey.astype(np.uint16),
        lambda grey: (grey[..., None] * [1.0, 0.8, 0.5]).astype(np.uint8),
    ],
    ids=["binary", "signs", "unit", "inverted", "16-bit", "colour"],
)
@pytest.mark.filterwarnings("ignore:.*in colour")
def test_any_kind_of_frame_will_do(convert):
    model, new = zoo.fit(zoo.ESN(), convert(frames(110, 0.02))), frames(4, 0.02, seed=1)
    new[2:] = leaking(new[2:])
    assert decide(model, convert(new)) == ["normal", "normal", "anomalous", "anomalous"]


def test_light_that_was_never_seen_is_no_leak():
    lit = (frames(3) * np.array([0.5, 1.25, 0.8])[:, None, None] + 5) * np.linspace(0.92, 1, 64)
    assert set(decide(fit_esn(0), lit)) == {"normal"}
    assert set(decide(fit_esn(0), leaking(lit, level=20))) == {"anomalous"}


@pytest.mark.parametrize("level", [30, 255])
def test_a_zone_of_one_shade_shows_dark_and_bright_leaks(level):
    plain = np.random.default_rng(0).normal(150, 4, (120, 48, 64)).astype(np.uint8)
    model = zoo.fit(zoo.ESN(), plain[:110])
    assert set(decide(model, plain[110:])) == {"normal"}
    assert set(decide(model, leaking(plain[110:], level=level))) == {"anomalous"}


@pytest.mark.parametrize("leak", [(21, 20, 6), (16, 16, 16)], ids=["small", "the whole block"])
def test_only_the_leaking_block_is_hot(leak):
    model, batch = fit_esn(0.01), to_batch(leaking(frames(2, 0.01, 1), *leak))
    verdict = Stepper(model.detector, model.state, learn=False).step(batch)
    assert np.argwhere(verdict.heat[0] >= 1).tolist() == [[1, 1]]


def test_the_network_itself_reproduces_normal_blocks_and_not_a_leak():
    model, images = fit_esn(0), np.concatenate([frames(1), leaking(frames(1), side=8)])
    blocks = (images > 120).reshape(2, 3, 16, 4, 16).swapaxes(2, 3).reshape(24, 256)
    expected = jax.jit(lambda n: n.reconstruct(blocks, np.ones(24, bool))[1])
    wrong = (expected(model.state.reconstructor.network) != blocks).sum(1)
    assert wrong[12 + 5] > 32 and np.delete(wrong, 12 + 5).max() <= 4


def test_the_wrong_pixels_alone_find_a_leak():
    model = fit_esn(0)
    model = dataclasses.replace(model, detector=zoo.ESN(least_shaded=None))
    images = np.concatenate([frames(1), leaking(frames(1), side=8)])
    assert decide(model, images) == ["normal", "anomalous"]


@pytest.mark.parametrize("quantised", [True, False])
def test_the_reservoirs_carry_their_state_from_batch_to_batch(quantised):
    blocks, active = np.random.default_rng(0).random((8, 256)) < 0.5, np.ones(8, bool)
    network = jax.jit(draw_network, static_argnums=(1, 2))(jax.random.key(0), quantised, True)
    run = jax.jit(lambda network, rows: network.reconstruct(rows, active[: len(rows)])[0])
    whole = run(network, blocks).state
    np.testing.assert_allclose(run(run(network, blocks[:7]), blocks[7:]).state, whole, atol=1e-3)
    assert not np.allclose(run(network, blocks[7:]).state, whole, atol=0.1)


def test_watch_turns_to_judging_whatever_the_chunks_and_never_learns_a_leak():
    images = frames(260, 0.01)
    images[120:] = leaking(images[120:])
    model, whole = zoo.watch(zoo.ESN(), images)
    assert (
        list(whole.decision)
        == ["learning"] * LEARNING_FRAMES + ["normal"] * 15 + ["anomalous"] * 140
    )
    chunked, tables = zoo.ESN(), []
    for chunk in np.split(images, [3, 5, 70, 104, 106]):
        chunked, table = zoo.watch(chunked, chunk)
        tables.append(table)
    assert pd.concat(tables).score.tolist() == whole.score.tolist()
    assert jax.tree.all(jax.tree.map(np.array_equal, chunked.state, model.state))


def test_cameras_at_different_stages_are_one_vmap():
    detector, batches = (
        zoo.ESN(),
        [to_batch(leaking(frames(64, 0.01, seed))) for seed in (1, 2)],
    )
    states = [fit_esn(0.01).state, api.start(detector, zoo.read(frames(1))).state]
    stacked = (jax.tree.map(lambda *x: jnp.stack(x), *parts) for parts in (states, batches))
    fleet, verdicts = jax.vmap(detector.update)(*stacked)
    assert set(verdicts.decision[0].tolist()) == {1} and set(verdicts.decision[1].tolist()) == {-2}
    alone = Stepper(detector, states[1], learn=True)
    alone.step(batches[1])
    readouts = (
        np.int32(fleet.reconstructor.network.readout[1]),
        alone.state.reconstructor.network.readout,
    )
    np.testing.assert_allclose(*readouts, atol=1)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_black_camera_is_for_review(noise):
    rng = np.random.default_rng(0)
    dark = rng.integers(12, size=(48, 64))
    black = np.uint8([0 * dark, dark, np.where(rng.random(dark.shape) < 0.1, 255, dark)])
    table = zoo.score(fit_esn(noise), black)
    assert set(table.decision) == {"review"} and set(table.camera) == {"black"}


def test_frozen_means_identical_at_the_sensor_in_a_camera_that_has_noise():
    still = frames(1, 0.01, seed=1).repeat(6, 0)
    table = zoo.score(fit_esn(0.01), np.concatenate([still, frames(1, 0.01, seed=2)]))
    assert list(table.camera) == ["working"] * 2 + ["frozen"] * 4 + ["working"]
    assert list(table.decision[2:]) == ["review"] * 4 + ["normal"]
    still[:, 0, 0] += np.arange(6, dtype=np.uint8)  # which no binary image shows
    assert set(decide(fit_esn(0.01), still)) == {"normal"}
    assert set(decide(fit_esn(0), frames(600))) == {"normal"}
    assert zoo.score(fit_esn(0.0003), frames(60)).camera.iloc[-1] == "frozen"


def test_black_and_frozen_frames_are_not_learned():
    images = frames(160, 0.01)
    images[:7], images[40:80] = 0, images[39]
    table = zoo.watch(zoo.ESN(), images)[1]
    assert dict(table.camera.value_counts()) == {"working": 117, "frozen": 36, "black": 7}
    assert list(table.decision[-13:]) == ["learning"] + ["normal"] * 12


def test_a_mask_is_kept_in_the_model_and_hides_the_rest(tmp_path):
    mask = np.zeros((96, 128), bool)
    mask[10:60, 40:70] = True
    Image.fromarray(mask).save(tmp_path / "mask.png")
    detector = zoo.make_detector("esn", settings={"mask": str(tmp_path / "mask.png")})
    assert detector == zoo.ESN(mask=mask)
    zoo.save(zoo.watch(detector, frames(110, 0.01))[0], tmp_path / "model")
    (tmp_path / "mask.png").unlink()
    model, new = zoo.load(tmp_path / "model"), frames(2, 0.01, seed=1)
    assert model.state.zone.tolist() == [1, 2, 5, 6]
    table = zoo.watch(model, np.concatenate([leaking(new), leaking(new, 34, 40, 14)]))[1]
    assert list(table.decision) == ["anomalous"] * 2 + ["normal"] * 2


def test_training_covers_the_zone_in_either_order_and_the_paper_takes_80_blocks():
    def sources(detector):
        return np.asarray(detector._init_reconstructor(jax.random.key(0), 108).sources)

    for order in ("lexicographic", "random"):
        trained = sources(zoo.ESN(order=order))[50:]
        assert sorted(trained % 108) == list(range(108))
        assert (np.diff(trained) == 1).all() == (order == "lexicographic")
    assert sources(zoo.ESN.paper()).tolist() == list(range(130))
    assert zoo.ESN.paper().learning_frames(30) == 105


@pytest.mark.parametrize("name", ["residual", "majority_residual"])
def test_the_baselines_window_is_the_mean_and_deviation_of_the_residual(name):
    detector = zoo.make_detector(name, "paper", {"size": None})
    images = frames(120, 0.05) > 120
    reference = images[: detector.votes].mean(0) > 0.5
    totals = (images != reference).sum((1, 2))
    normal, judged = np.split(totals[detector.votes :], [100])
    scores = zoo.watch(detector, images)[1].score[detector.votes + 100 :]
    np.testing.assert_allclose(scores, np.abs(judged - normal.mean()) / normal.std() / 3, atol=1e-4)


def test_the_published_float_network_finds_a_leak_among_identical_frames():
    images = np.concatenate([frames(115), leaking(frames(2), side=9)])
    table = zoo.watch(zoo.ESN.paper(quantised=False, size=None), images)[1]
    assert list(table.decision[-5:]) == ["normal"] * 3 + ["anomalous"] * 2


def test_mistakes_get_a_clear_error(tmp_path):
    model = fit_esn(0)
    (tmp_path / "text.png").write_text("no image")
    mistakes = {
        "camera's frames are 48 by 64": lambda: zoo.score(model, frames(2, size=(64, 48))),
        "48 high and 64 wide": lambda: model.detector.score(
            model.state, zoo.Frames(np.zeros((1, 64, 48, 1)))
        ),
        "multiples of 16": lambda: zoo.ESN().init(None, zoo.Frames(np.zeros((1, 20, 20, 1)))),
        "too few": lambda: zoo.fit(zoo.ESN(), frames(30)),
        "is empty": lambda: zoo.ESN(mask=np.zeros((48, 64))),
        "absent.png: No such file": lambda: zoo.ESN(mask=tmp_path / "absent.png"),
        "not a readable image": lambda: zoo.ESN(mask=tmp_path / "text.png"),
        "damaged": lambda: zoo.ESN(mask="mask:3x4:AAAA"),
        "size is": lambda: dataclasses.replace(zoo.ESN(), size=(100, 100)),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(zoo.InputError, match=message):
            mistake()


@given(st.integers(1, 40), st.integers(1, 40), st.data())
def test_a_mask_of_any_size_keeps_the_block_under_its_one_pixel(height, width, data):
    y, x = data.draw(st.integers(0, height - 1)), data.draw(st.integers(0, width - 1))
    mask = np.zeros((height, width), bool)
    mask[y, x] = True
    rows, columns = np.divmod(find_zone_blocks(zoo.ESN(mask=mask).mask, 3, 4), 4)
    assert len(rows)
    assert (np.abs((rows + 0.5) / 3 - (y + 0.5) / height) <= 1 / 6 + 1 / height).all()
    assert (np.abs((columns + 0.5) / 4 - (x + 0.5) / width) <= 1 / 8 + 1 / width).all()


@given(st.integers(0, 2**32), st.integers(1, 4), st.integers(1, 4))
def test_resizing_takes_rounded_means_and_undoes_enlarging(seed, tall, wide):
    image = np.random.default_rng(seed).integers(256, size=(6 * tall, 5 * wide), dtype=np.uint8)
    means = image.reshape(6, tall, 5, wide).mean((1, 3))
    small = box_resize(image, 6, 5)
    np.testing.assert_array_equal(small, np.floor(means + 0.5))
    np.testing.assert_array_equal(box_resize(box_resize(small, *image.shape), 6, 5), small)
