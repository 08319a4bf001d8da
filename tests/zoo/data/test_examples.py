"""The examples in the docstrings of the classes that users reach through a model."""

import doctest

import pytest

from zoo.data import fleet_preprocessing, image_preprocessing, signal_preprocessing


@pytest.mark.parametrize("module", [signal_preprocessing, fleet_preprocessing, image_preprocessing])
def test_the_examples_run(module):
    result = doctest.testmod(module)
    assert result.attempted and not result.failed
