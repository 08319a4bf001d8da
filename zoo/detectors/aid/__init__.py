"""AID: adaptive, interpretable detection for SCADA signals.

`detector` has the class `AID`, `settings` its fields and `state` its state. It scans a batch one
`row` at a time, in two steps.

`verdict` judges the row. `residuals` compares each signal with what the Gaussian of the `window`
expects, and `limits` turns the residuals into scores and limits. `sampling` tests the time since
the row before.

`learning` then updates the state. `gating` decides which rows enter the window, and finds change
points.

Four modules go beyond the paper, and each has a setting that turns it off: `tails` (heavy-tailed
residuals), `flatline` (frozen readings), `kinds` (states and rounded readings) and `outliers`
(gross errors in rows that are learned without a verdict).
"""

from zoo.detectors.aid.detector import AID

__all__ = ["AID"]
