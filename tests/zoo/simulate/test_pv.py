import numpy as np
import pandas as pd
import pytest
from PIL import Image

from zoo.errors import InputError
from zoo.simulate import pv
from zoo.simulate.pv.camera import photograph
from zoo.simulate.pv.faults import FAULTS
from zoo.simulate.pv.plants import draw_healthy_module, make_plant


def heat(kind, count=30):
    rng = np.random.default_rng(0)
    return np.stack([FAULTS[kind]((10, 6), rng) for _ in range(count)])


def warm_share(heats):
    return (heats > heats.max(axis=(1, 2), keepdims=True) / 2).mean(axis=(1, 2))


def celsius(folder, paths):
    return np.stack([np.asarray(Image.open(folder / path)) for path in paths]) / 100 - 273.15


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = pv.write(tmp_path_factory.mktemp("pv"), modules=50, views=2)
    return path.parent, pd.read_csv(path)


def test_open_module_is_evenly_warmer_all_over():
    heats = heat("Mh")
    assert heats.min() >= 3
    np.testing.assert_allclose(np.ptp(heats, axis=(1, 2)), 0, atol=1e-9)


def test_open_substring_is_a_third_of_the_module_from_end_to_end():
    heats = heat("Sh")
    np.testing.assert_allclose(warm_share(heats), 1 / 3)
    np.testing.assert_allclose(heats[:, 0], heats[:, -1])


def test_short_circuit_heats_one_substring_or_all_three():
    def shares(kind):
        thirds = heat(kind).reshape(30, 60, 3, 12).sum(axis=(1, 3))
        return thirds.max(axis=1) / thirds.sum(axis=1)

    assert shares("Sp").min() > 0.9
    assert shares("Mp").max() < 0.65


def test_local_faults_have_their_size_place_and_heat():
    np.testing.assert_allclose(warm_share(heat("Cs+")), 1 / 60, rtol=0.15)
    assert heat("C").max() < heat("Cs+").max(axis=(1, 2)).min()
    assert np.median(warm_share(heat("Chs"))) < 1 / 60 < np.median(warm_share(heat("Cm+")))
    assert heat("D")[:, 15:].max() < 0.01
    assert heat("Pid")[:, -12:].mean() > 5 * heat("Pid")[:, :30].mean()


@pytest.mark.parametrize("kind", FAULTS)
def test_faults_only_add_heat_and_vary_in_strength(kind):
    peaks = heat(kind).max(axis=(1, 2))
    assert heat(kind).min() >= 0
    assert peaks.max() > 1.5 * peaks.min() > 1


def test_views_differ_but_show_the_same_hot_cell():
    rng, plant = np.random.default_rng(1), make_plant(0)
    surface = draw_healthy_module(plant, rng)
    surface[18:24, 6:12] += 20
    views = photograph(surface, plant, rng, 8)
    hottest = np.transpose(np.unravel_index(views.reshape(8, -1).argmax(axis=1), (40, 24)))
    assert np.abs(hottest - [13.5, 5.5]).max() < 3
    assert np.abs(np.diff(views, axis=0)).mean(axis=(1, 2)).min() > plant.noise


def test_manifests_agree_and_each_module_has_one_class_and_site(written):
    folder, manifest = written
    assert list(manifest) == ["path", "label", "class", "group", "site"]
    plants = pd.concat([pd.read_csv(folder / f"{site}.csv") for site in "ABCD"], ignore_index=True)
    pd.testing.assert_frame_equal(plants, manifest)
    assert set(manifest["class"]) == {*FAULTS, "normal"}
    assert ((manifest["class"] != "normal") == manifest["label"]).all()
    assert manifest.value_counts(["group", "class", "site"]).tolist() == [2] * 200
    assert manifest.groupby("site")["label"].mean().tolist() == [0.2, 0.24, 0.12, 0.02]


def test_files_hold_each_plants_temperature_in_hundredths_of_a_kelvin(written):
    folder, manifest = written
    for number, (_, rows) in enumerate(manifest[manifest["label"] == 0].groupby("site")):
        images = celsius(folder, rows["path"])
        assert images.shape[1:] == (40, 24)
        assert np.median(images) == pytest.approx(make_plant(number).level, abs=1.5)


def test_seed_repeats_whatever_the_number_of_plants(tmp_path):
    def first_plant(name, **options):
        pv.write(tmp_path / name, modules=3, **options)
        return celsius(tmp_path / name, pd.read_csv(tmp_path / name / "A.csv")["path"])

    first = first_plant("first", plants=1)
    np.testing.assert_array_equal(first, first_plant("again", plants=6))
    assert not np.array_equal(first, first_plant("other", plants=1, seed=1))


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_fault_share_overrides_every_plant(tmp_path, share):
    manifest = pd.read_csv(pv.write(tmp_path, modules=4, views=1, fault_share=share))
    assert manifest.groupby("site")["label"].mean().tolist() == [share] * 4


@pytest.mark.parametrize("options", [{"plants": 27}, {"views": 0}, {"fault_share": 2}])
def test_impossible_requests_are_refused(tmp_path, options):
    with pytest.raises(InputError):
        pv.write(tmp_path, **options)
