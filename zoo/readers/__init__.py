"""Readers, which turn users' files into a `SignalTable`, an `ImageSet` or `Events`."""
