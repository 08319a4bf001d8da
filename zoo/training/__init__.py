"""Fits a model to data. `zoo.fit` picks one of four ways, by the detector's abilities.

- `one_pass` streams the data through an online detector, such as AID.
- `history` gives the whole period at once to an online detector that has `finish`, such as NBM.
- `fitting` splits the data, trains any other detector, and sets its default threshold.
- `fleet` calls `fitting` for each asset of a fleet.

For a network, `fitting` runs `loop`. The loop draws batches from a `dataset` with `sampling`,
follows the schedule and the time budget with `progress`, stops early with `validation`, and can be
resumed through `checkpointing`. `memory` tunes the allocator while it runs.
"""
