"""A stock ResNet-34 in PyTorch, with SupCon's head and loss: the peer in the benchmark."""

from collections.abc import Callable

import numpy as np
import torch
from torch import nn


def _unit(channels: int, features: int, size: int, stride: int) -> nn.Module:
    convolution = nn.Conv2d(channels, features, size, stride, size // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(features))


class _Block(nn.Module):
    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        stride = width // channels
        first, second = _unit(channels, width, 3, stride), _unit(width, width, 3, 1)
        self.branch = nn.Sequential(first, nn.ReLU(inplace=True), second)
        self.shortcut = _unit(channels, width, 1, stride) if stride > 1 else nn.Identity()

    def forward(self, maps: torch.Tensor) -> torch.Tensor:
        return torch.relu_(self.branch(maps) + self.shortcut(maps))


def _network() -> nn.Module:
    layers, channels = [_unit(3, 64, 7, 2), nn.ReLU(inplace=True), nn.MaxPool2d(3, 2, 1)], 64
    for width in np.repeat([64, 128, 256, 512], [3, 4, 6, 3]).tolist():
        layers.append(_Block(channels, width))
        channels = width
    head = [nn.Linear(512, 512), nn.ReLU(), nn.Linear(512, 128)]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), *head)


def steps(images: np.ndarray, labels: np.ndarray, channels_last: bool) -> dict[str, Callable]:
    """Returns functions for inference and a training step, on grey images in three channels."""
    layout = torch.channels_last if channels_last else torch.contiguous_format
    network = _network().to(memory_format=layout)
    batch = torch.tensor(images.repeat(3, -1)).permute(0, 3, 1, 2).contiguous(memory_format=layout)
    normal = torch.tensor(labels == 0)
    optimiser = torch.optim.SGD(network.parameters(), 0.06, momentum=0.9, weight_decay=5e-4)

    def infer() -> None:
        with torch.inference_mode():
            nn.functional.normalize(network.eval()(batch))

    def train() -> None:
        embeddings = nn.functional.normalize(network.train()(batch))
        logits = embeddings @ embeddings[normal].mean(0) / 0.1
        optimiser.zero_grad()
        (-logits.log_softmax(0)[normal].mean()).backward()
        optimiser.step()

    return {"inference": infer, "training step": train}
