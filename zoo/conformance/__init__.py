"""The conformance suite: `harness` fits a detector on synthetic data, and `checks` tests it."""

import warnings

from zoo.conformance.checks import CHECKS
from zoo.conformance.harness import Harness
from zoo.detector import Detector
from zoo.errors import InputWarning

__all__ = ["CHECKS", "Harness", "check_detector"]


def check_detector(detector: Detector) -> None:
    """Tests that a detector follows the protocol, on synthetic data.

    It checks that jit equals eager, vmap equals a loop, the state keeps its structure, nothing is
    traced twice, scores are causal and independent of batching and padding, a seed repeats,
    `judge`, `explain` and a saved model give the same scores as `score`, a planted fault outscores
    normal data, and that the code lowers for CUDA and TPU.

    Args:
      detector: An instance of a class that was given to `register`.

    Raises:
      AssertionError: A check fails. A note on the exception names it.
    """
    harness = Harness(detector)
    for check in CHECKS:
        try:
            # Warnings of drift, say, would be about the made-up data and not the detector.
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                check(harness)
        except AssertionError as error:
            error.add_note(f"{type(detector).__name__} fails the check {check.__name__}")
            raise
