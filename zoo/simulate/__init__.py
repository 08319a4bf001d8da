"""Simulators of labelled data. Each has a `write` function, which `zoo simulate` calls."""
