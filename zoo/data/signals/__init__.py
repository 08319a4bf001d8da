"""Recognises the kinds of a table's signals, and transforms their readings accordingly.

    SignalTable -> recognition -> SignalProfile -> transform -> rates, angles, kinds and steps

`recognition` takes each signal's `readings` to one module a kind: `counters`, `angles`, `states`
and `formulas`, with `resolution` for the sensor's step. The user's `overrides` come first. The
result is a `profile`, which is saved with the model.

`transform` applies a profile to chunks of rows. It calls the same modules, which use `segments`
to carry each asset's state from chunk to chunk. A watch that starts without a model collects
rows in a `warmup` buffer to recognise its signals from. `describe` serves `zoo inspect`.
"""
