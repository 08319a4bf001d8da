"""Embeds images by supervised contrastive learning, and scores them by their labelled neighbours.

`supervised` has the settings, the ResNet and the training step. `detector` adds the contrastive
loss, and `bank` the embeddings that vote on a new image. `cross_entropy` is the paper's baseline, a
plain classifier on the same ResNet.
"""

from zoo.detectors.supcon.detector import SupCon

__all__ = ["SupCon"]
