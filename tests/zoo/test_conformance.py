import dataclasses
import functools
from typing import ClassVar

import jax.numpy as jnp
import pytest

import zoo
from zoo import registry
from zoo.conformance import CHECKS, Harness, checks

# Fewer layers of the same kinds, since compiling them takes most of the time.
SHALLOW = {"widths": (8, 16), "blocks": 1, "flows": 1, "context": 3}


@functools.cache
def harness(name):
    settings = registry.get_settings(zoo.make_detector(name))
    smaller = {key: value for key, value in SHALLOW.items() if settings.get(key)}
    return Harness(zoo.make_detector(name, settings=smaller))


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in zoo.detector_names()],
)
def test_every_detector_conforms(name, check, quick_compiling):
    check(harness(name))


@dataclasses.dataclass(frozen=True)
class Peeking:
    """Centres each batch on itself, and so breaks three promises."""

    batch_type: ClassVar[type] = zoo.Signals

    @classmethod
    def paper(cls):
        return cls()

    def init(self, key, example):
        return jnp.zeros(())

    def update(self, state, batch):
        return state, {}

    def score(self, state, batch):
        return jnp.abs(batch.values - batch.values.mean(0)).max(1)


@pytest.mark.parametrize(
    "check",
    [checks.scores_are_causal, checks.batch_size_does_not_matter, checks.padding_does_not_matter],
)
def test_the_suite_catches_a_broken_promise(check):
    with pytest.raises(AssertionError):
        check(Harness(Peeking()))


class LearnsPadding(Peeking):
    """Keeps each signal's largest reading. It skips NaN, but not the rows that are not valid."""

    def init(self, key, example):
        return jnp.ones(example.values.shape[1], jnp.float32)

    def update(self, state, batch):
        return jnp.fmax(state, jnp.nanmax(jnp.abs(batch.values), 0)), {}

    def score(self, state, batch):
        return (jnp.abs(batch.values) / state).max(1)


def test_the_suite_catches_a_detector_that_learns_finite_padding():
    with pytest.raises(AssertionError):
        checks.padding_does_not_matter(Harness(LearnsPadding()))


class ExplainsOtherwise(LearnsPadding):
    def explain(self, state, batch):
        return state, zoo.SignalVerdict(self.score(state, batch) + 1)


def test_the_suite_catches_an_explanation_with_other_scores():
    with pytest.raises(AssertionError):
        checks.verdicts_have_the_same_scores(Harness(ExplainsOtherwise()))


def test_the_public_checker_names_the_failed_check(monkeypatch):
    monkeypatch.setattr(registry, "_CLASSES", dict(registry._CLASSES))
    zoo.register("peeking", Peeking)
    with pytest.raises(AssertionError) as failure:
        zoo.check_detector(Peeking())
    assert failure.value.__notes__ == ["Peeking fails the check batch_size_does_not_matter"]
