"""NBM, a normal-behaviour model: each signal is predicted from the others.

`detector` has the class `NBM`, and `settings` its fields. It cuts the rows into `blocks` of 64,
and judges a block by the fitted `parameters` in three steps:

1. `prediction` fills in missing and frozen readings, expands the rows into `features`, and takes
   the residuals of the `regression`.
2. `scoring` measures the residuals against their `limits` and the `threshold`.
3. `verdict` decides. It asks for a review in `conditions` that were never learned, and after
   `changes` that have lasted for weeks.

The parameters are fitted in two ways: `learning` updates them after each block of a watch, and
`history` fits a whole period by cross-validation.
"""

from zoo.detectors.nbm.detector import NBM

__all__ = ["NBM"]
