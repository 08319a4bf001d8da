import dataclasses
import json

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import zoo
from zoo.cli.main import main
from zoo.detectors.supcon import bank as banks
from zoo.detectors.supcon.detector import contrastive_loss
from zoo.simulate import pv

pytestmark = pytest.mark.xdist_group("supcon")


def draw_unit_vectors(count, seed, dimensions=4):
    points = np.random.default_rng(seed).normal(size=(count, dimensions))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@settings(max_examples=15)
@given(st.lists(st.sampled_from([-1, 0, 1]), min_size=6, max_size=6), st.integers(0, 99))
def test_the_loss_is_equation_4_and_finite_with_one_class(labels, seed):
    points, labels = draw_unit_vectors(6, seed), np.array(labels)
    loss, gradient = jax.value_and_grad(contrastive_loss)(points, labels, 0.1)
    normal, expected = points[labels == 0], 0.0
    for point in normal:
        total = sum(np.exp(other @ normal.mean(0) / 0.1) for other in points[labels >= 0])
        expected -= np.log(np.exp(point @ normal.mean(0) / 0.1) / total) / len(normal)
    assert loss == pytest.approx(expected, abs=1e-4) and np.isfinite(gradient).all()


def test_votes_are_those_of_brute_force_and_ties_are_broken():
    points, queries = draw_unit_vectors(400, 0), draw_unit_vectors(200, 1)
    classes = (points[:, 0] > 0.2) * (1 + (points[:, 1] > 0))
    bank = banks.build(jax.random.key(0), points, classes, 20, None)
    scores, likely = map(np.asarray, jax.jit(banks.vote, static_argnums=2)(bank, queries, 20))
    votes = (classes[cdist(queries, points).argsort(1)[:, :20]] > 0).sum(1)
    np.testing.assert_array_equal(np.floor(scores * 21), votes)
    assert len(set(scores)) == 200
    deep = (queries[:, 0] > 0.4) & (np.abs(queries[:, 1]) > 0.3)
    np.testing.assert_array_equal(likely[deep], 1 + (queries[deep, 1] > 0))

    small = banks.build(jax.random.key(0), points, classes, 20, 100)
    assert len(small.normal.points) + len(small.faulty.points) <= 100
    assert small.normal.weights.sum() + small.faulty.weights.sum() == 400
    compressed = jax.jit(banks.vote, static_argnums=2)(small, queries, 20)[0]
    assert np.corrcoef(compressed, scores)[0, 1] > 0.95


def test_the_published_network_and_its_settings():
    detector = zoo.SupCon.paper()
    assert (detector.k, detector.delta, detector.temperature) == (100, 0.1, 0.1)
    batch = zoo.Frames(np.zeros((2, *detector.intake().size, 1), "f"), labels=np.arange(2))
    state = jax.eval_shape(detector.init, jax.random.key(0), batch)
    weights = sum(leaf.size for leaf in jax.tree.leaves(state.train_state.params["backbone"]))
    assert weights == 21_797_672 - 513_000  # ResNet-34 without ImageNet's classifier
    assert jax.eval_shape(detector.embed, state, batch).shape == (2, 128)
    assert jax.eval_shape(detector.update, state, batch)[1].loss.shape == ()


TINY = zoo.SupCon(widths=(8, 8), class_weight=0, augment="none", average_flips=False, steps=60, k=5)


def draw_modules(seed):
    """Returns 16 noisy images, of which every other has a hot spot."""
    labels = np.arange(16, dtype=np.int32) % 2
    images = np.random.default_rng(seed).standard_normal((16, 8, 8, 1), "f") / 4
    images[labels == 1, 2:4, 3:5] += 2
    return zoo.Frames(images, np.ones(16, bool), labels)


def test_the_contrastive_loss_alone_separates_faults(quick_compiling):
    state, update = TINY.init(jax.random.key(0), draw_modules(0)), jax.jit(TINY.update)
    for seed in range(TINY.steps):
        state, info = update(state, draw_modules(seed))
    # The loss is log(16) if all embeddings are alike, and at best log(8), for the 8 normal ones.
    assert info.loss == pytest.approx(np.log(8), abs=0.05)
    finished, new = TINY.finish(state, [draw_modules(0)], []), draw_modules(99)
    before, after = (np.asarray(jax.jit(TINY.score)(s, new)) for s in (state, finished))
    assert before[new.labels == 0].max() < before[new.labels == 1].min()
    np.testing.assert_array_equal(after > TINY.own_threshold(finished), new.labels == 1)


def test_a_batch_of_padding_changes_no_weight_or_statistic_and_has_no_loss(quick_compiling):
    batch = draw_modules(0)._replace(valid=np.zeros(16, bool))
    state = TINY.init(jax.random.key(0), batch)
    stepped, info = jax.jit(TINY.update)(state, batch)
    assert info.loss == 0
    chex.assert_trees_all_equal(stepped.train_state[:3], state.train_state[:3])


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    pv.write(folder, plants=2, modules=120, views=3, fault_share=0.4)
    small = "--set=widths=8,16 --set=steps=250 --set=size=24,16 --set=batch_size=32"
    assert main(f"fit {folder}/A.csv --detector=supcon --model={folder}/model {small}".split()) == 0
    return folder


def test_another_plant_gets_a_ranked_list_and_an_unreadable_image_a_review(survey, capsys):
    broken = pd.read_csv(survey / "B.csv").path[4]
    (survey / broken).write_bytes(b"no image")
    assert main(f"score {survey}/B.csv --model={survey}/model --out={survey}/out".split()) == 0
    assert broken in capsys.readouterr().err
    table, ranking = (pd.read_csv(survey / f"out/{name}.csv") for name in ("scores", "ranking"))
    assert table.decision[4] == "review" and table.score.isna().sum() == 1
    views = table[table.group != table.group[4]].groupby("group")
    np.testing.assert_array_equal(views.score.min(), views.view_score.median())
    assert len(ranking) == 120 and ranking.score.is_monotonic_decreasing
    assert ranking.label[:15].all() and ranking.likely_class[:15].notna().all()
    metrics = json.loads((survey / "out/metrics.json").read_text())
    assert metrics["auroc"] > 0.8 and len(metrics["recall_by_class"]) == 10
    assert ranking.group[0] in (survey / "out/report.html").read_text()


def test_a_wholly_hot_module_scores_above_its_cool_self(survey):
    model, data = zoo.load(survey / "model"), zoo.read(survey / "A.csv")
    batch = model.preprocessing.prepare(data)[1].batch(np.flatnonzero(data.labels == 0)[:64])
    score = jax.jit(model.detector.score)
    cool, hot = (score(model.state, batch._replace(images=batch.images + rise)) for rise in (0, 3))
    assert np.mean(hot > cool) > 0.9


def test_the_bank_holds_the_embeddings_of_the_final_weights(survey):
    model, data = zoo.load(survey / "model"), zoo.read(survey / "A.csv")
    batch = model.preprocessing.prepare(data)[1].batch(np.flatnonzero(data.labels == 0)[:64])
    embeddings = jax.jit(model.detector.embed)(model.state, batch)
    np.testing.assert_allclose(embeddings, model.state.bank.normal.points[:64], atol=1e-4)
    np.testing.assert_allclose(np.linalg.norm(embeddings, axis=1), 1, atol=1e-5)


@pytest.mark.parametrize("label", [0, 1, None])
def test_one_class_is_refused_naming_the_detectors_that_need_no_faults(survey, label):
    data = zoo.read(survey / "A.csv")
    data = dataclasses.replace(data, labels=None) if label is None else data[data.labels == label]
    with pytest.raises(zoo.InputError, match=r"needs no faults \(esn, .*glow"):
        zoo.fit(zoo.load(survey / "model").detector, data)


def test_data_of_the_wrong_kind_is_refused(survey):
    with pytest.raises(zoo.InputError, match=r"has images, and AID takes signals.*supcon"):
        zoo.fit(zoo.AID(), survey / "A.csv")
    with pytest.raises(zoo.InputError, match="has signals, and SupCon takes images"):
        zoo.score(zoo.load(survey / "model"), np.zeros((5, 2)))
