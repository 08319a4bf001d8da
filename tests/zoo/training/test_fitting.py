import itertools

import chex
import numpy as np
import pytest

import zoo
from tests.zoo.training.toy import Toy
from zoo.training import checkpointing, loop
from zoo.training.fitting import FitOptions


def make_rows(count=1501, seed=0):
    values = np.random.default_rng(seed).normal(size=(count, 2))
    values[0] = 0  # the centre
    return values


def test_it_learns_and_sets_a_threshold_from_held_out_normal_data():
    model = zoo.fit(Toy(), make_rows())
    np.testing.assert_allclose(model.state.params, 0, atol=0.15)
    assert model.thresholds.certified and model.thresholds.risks == {"fpr": 0.01}
    # The squared distance is chi-squared with two degrees of freedom.
    assert np.exp(-model.thresholds.high / 2) < 0.015
    assert zoo.score(model, np.array([[0.0, 0], [9, 9]])).decision.tolist() == [
        "normal",
        "anomalous",
    ]


def test_every_batch_has_one_shape():
    Toy.traces.clear()
    zoo.fit(Toy(steps=201), make_rows())
    assert set(Toy.traces) == {(32, 2)} and len(Toy.traces) == 2  # training and validation


def test_a_budget_holds_the_whole_schedule(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(FitOptions, "elapsed", lambda _: 0.25 * next(ticks))
    state = zoo.fit(Toy(steps=10**6), make_rows(), max_minutes=1).state
    assert 100 < state.step < 240 and state.progress > 0.98
    np.testing.assert_allclose(state.params, 0, atol=0.2)


@pytest.mark.parametrize(("rise", "steps"), [(0.01, (700, 850)), (1, (100, 110))])
def test_bad_validations_end_training_early_and_far_better_weights_are_kept(
    monkeypatch, rise, steps
):
    errors = itertools.count(1, rise)
    monkeypatch.setattr(loop, "compute_validation_error", lambda *_: next(errors))
    state = zoo.fit(Toy(steps=1200), make_rows(), validation=make_rows(100, 1)).state
    assert steps[0] <= state.step <= steps[1] and (state.progress > 0.98) == (rise < 1)


def interrupt_at(monkeypatch, step):
    calls, real = itertools.count(1), loop._step

    def interrupted_step(*arguments):
        if next(calls) == step:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(loop, "_step", interrupted_step)


def test_a_resumed_run_equals_one_that_never_stopped(tmp_path, monkeypatch):
    whole = zoo.fit(Toy(), make_rows())
    ticks = itertools.count()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FitOptions, "elapsed", lambda _: 0.1 * next(ticks))
        interrupt_at(patch, 150)
        zoo.fit(Toy(), make_rows(), checkpoints=tmp_path)
    for changed, name in [({"seed": 1}, "seed"), ({"data": make_rows(seed=1)}, "data")]:
        with pytest.raises(zoo.InputError, match=f"differs in its {name}"):
            zoo.fit(Toy(), **{"data": make_rows(), **changed}, checkpoints=tmp_path, resume=True)
    interrupt_at(monkeypatch, 200)  # which a run from the beginning would reach
    resumed = zoo.fit(Toy(), make_rows(), checkpoints=tmp_path, resume=True)
    chex.assert_trees_all_equal(resumed.state, whole.state)
    assert not (tmp_path / checkpointing.FOLDER).exists()


def test_a_loss_that_is_not_finite_never_replaces_good_state():
    values = make_rows()
    values[100::200] = 1e30
    np.testing.assert_allclose(zoo.fit(Toy(), values).state.params, 0, atol=0.3)
    values[1:] = 1e30
    with pytest.raises(zoo.InputError, match="never finite"):
        zoo.fit(Toy(), values)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"max_minutes": 0}, "positive"), ({"resume": True}, "nothing to resume")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(zoo.InputError, match=message):
        zoo.fit(Toy(), make_rows(), **options)


def test_a_network_cannot_start_by_watching():
    with pytest.raises(zoo.InputError, match="fit it first"):
        zoo.watch(Toy(), make_rows())
