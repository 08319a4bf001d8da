"""Alarms on real plants and public benchmarks, beside scikit-learn's detectors."""
