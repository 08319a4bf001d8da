"""Files, locks, checkpoints, devices and hosts: helpers that know no detector and no data."""
