"""Runs one detector over a fleet, in which every asset has its own state.

`stream` numbers the assets and builds the table, and `peers` adds what the other assets read at the
same time. The states are held by one of two steppers: `blocks` stacks many assets and steps them
together with the function from `program`, and `per_asset` steps one asset after another. `state`
converts between their states and the `FleetState` of a model. `summary` ranks the assets.
"""
