"""The checks that every detector must pass, ours and yours."""

import warnings

from zoo.conformance.checks import CHECKS
from zoo.conformance.harness import Harness
from zoo.detector import Detector
from zoo.errors import InputWarning

__all__ = ["CHECKS", "Harness", "check_detector"]


def check_detector(detector: Detector) -> None:
    """Runs the conformance suite on made-up data. The detector's class must be registered.

    It checks that jit equals eager, vmap equals a loop, the state keeps its structure, nothing is
    traced twice, scores are causal and independent of batching and padding, a seed repeats, a
    saved model gives the same scores, a planted fault outscores normal data, and that the code
    lowers for CUDA and TPU.

    Raises:
      AssertionError: The first check that fails, with its name in a note.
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
