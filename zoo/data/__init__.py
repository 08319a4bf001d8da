"""Readers, preprocessing and batching: all that happens before a detector sees arrays."""
