"""Plant simulators, which write labelled data sets."""
