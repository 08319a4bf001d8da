"""Anomaly detection for energy assets, in JAX."""
