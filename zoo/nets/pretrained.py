"""ResNet weights in the layout of timm and torchvision, from Hugging Face or a local file."""

import re
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util

from zoo.errors import InputError
from zoo.nets.resnet import ARCHITECTURES, ResNet

PUBLISHED = {"timm/resnet18.a1_in1k": "resnet18", "timm/resnet50.a1_in1k": "resnet50"}

_NORM_NAMES = {"scale": "weight", "bias": "bias", "mean": "running_mean", "var": "running_var"}


def architecture_of(source: str | Path) -> str:
    """The key of `ARCHITECTURES` that the weights are for. Downloads nothing."""
    return PUBLISHED.get(str(source)) or _recognise(_read(source), source)


def load_variables(source: str | Path) -> dict[str, Any]:
    """`params` and `batch_stats` for `ResNet(**ARCHITECTURES[architecture_of(source)])`.

    `source` is one of `PUBLISHED`, or the path of a .safetensors file.
    """
    tensors = _read(source)
    architecture = _recognise(tensors, source)
    network, images = ResNet(**ARCHITECTURES[architecture]), jnp.zeros((1, 32, 32, 3))
    shapes = jax.eval_shape(
        lambda: network.init(jax.random.key(0), images, jnp.ones(1, bool), False)
    )
    variables = {}
    for path, like in traverse_util.flatten_dict(shapes).items():
        name = _original_name(*path[1:])
        tensor = tensors.get(name, np.empty(0))
        if tensor.ndim == 4:
            tensor = tensor.transpose(2, 3, 1, 0)
        if tensor.shape != like.shape:
            raise InputError(
                f"{source}: {name} is missing or has the wrong shape for {architecture}; "
                "give weights saved from a plain timm or torchvision ResNet"
            )
        variables[path] = jnp.asarray(np.ascontiguousarray(tensor, np.float32))
    return traverse_util.unflatten_dict(variables)


def _original_name(*path: str) -> str:
    *owner, layer, leaf = path
    if owner == ["stem"]:
        conv, norm = "conv1", "bn1"
    else:
        block = re.sub(r"stage(\d+)_block(\d+)", r"layer\1.\2", owner[0])
        number = owner[1].removeprefix("unit")
        conv, norm = f"{block}.conv{number}", f"{block}.bn{number}"
        if owner[1] == "shortcut":
            conv, norm = f"{block}.downsample.0", f"{block}.downsample.1"
    return f"{conv}.weight" if layer == "conv" else f"{norm}.{_NORM_NAMES[leaf]}"


def _recognise(tensors: dict[str, np.ndarray], source: str | Path) -> str:
    blocks = tuple(
        sum(bool(re.fullmatch(rf"layer{stage}\.\d+\.conv1\.weight", name)) for name in tensors)
        for stage in range(1, 5)
    )
    bottleneck = "layer1.0.conv3.weight" in tensors
    for name, settings in ARCHITECTURES.items():
        if (settings["blocks"], settings["bottleneck"]) == (blocks, bottleneck):
            return name
    raise InputError(
        f"{source}: not the weights of a known network; give those of {', '.join(ARCHITECTURES)}"
    )


def _read(source: str | Path) -> dict[str, np.ndarray]:
    if str(source) not in PUBLISHED and not Path(source).is_file():
        raise InputError(
            f"{source}: no such file; give a .safetensors file or one of {', '.join(PUBLISHED)}"
        )
    try:
        from safetensors import SafetensorError
        from safetensors.numpy import load_file

        file = _download(str(source)) if str(source) in PUBLISHED else source
    except ImportError as error:
        raise InputError(
            f"{source}: pretrained weights need `pip install huggingface_hub safetensors`"
        ) from error
    try:
        return load_file(file)
    except (SafetensorError, OSError, TypeError) as error:
        raise InputError(
            f"{source}: cannot be read as safetensors; download or save the weights again"
        ) from error


def _download(repository: str) -> str:
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    cached = try_to_load_from_cache(repository, "model.safetensors")
    try:
        return (
            cached if isinstance(cached, str) else hf_hub_download(repository, "model.safetensors")
        )
    except Exception as error:  # The hub's errors and those of its HTTP clients share no base.
        raise InputError(
            f"{repository}: cannot download it ({type(error).__name__}); check the connection, or "
            f"fetch model.safetensors from https://huggingface.co/{repository} and give its path"
        ) from error
