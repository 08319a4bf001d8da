"""Supervised contrastive embeddings, judged by their nearest labelled neighbours."""

from zoo.detectors.supcon.detector import SupCon

__all__ = ["SupCon"]
