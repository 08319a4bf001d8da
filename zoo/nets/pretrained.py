"""Loads ResNet weights in the layout of timm and torchvision, from Hugging Face or a file."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from flax.typing import VariableDict

from zoo.errors import InputError
from zoo.nets.resnet import ARCHITECTURES

HUB_MODELS = {"timm/resnet18.a1_in1k": "resnet18", "timm/resnet50.a1_in1k": "resnet50"}
"""The Hugging Face repositories that may be named, and the architecture of each."""

_NORM_NAMES = {"scale": "weight", "bias": "bias", "mean": "running_mean", "var": "running_var"}


def identify_architecture(source: str | Path) -> str:
    """Returns the key of `ARCHITECTURES` that the weights are for. It downloads nothing.

    Args:
      source: One of `HUB_MODELS`, or the path of a .safetensors file.

    Raises:
      InputError: The file cannot be read, or holds another network.
    """
    return HUB_MODELS.get(str(source)) or _match_architecture(_read_tensors(source), source)


def load_variables(source: str | Path) -> VariableDict:
    """Returns `params` and `batch_stats` for `ARCHITECTURES[identify_architecture(source)]`.

    Args:
      source: One of `HUB_MODELS`, which is downloaded once, or the path of a .safetensors file.

    Raises:
      InputError: The weights cannot be fetched or read, or are not those of a known ResNet.
    """
    tensors = _read_tensors(source)
    architecture = _match_architecture(tensors, source)
    inputs = jnp.zeros((1, 32, 32, 3)), jnp.ones(1, bool), False
    shapes = jax.eval_shape(lambda: ARCHITECTURES[architecture].init(jax.random.key(0), *inputs))

    def convert(path: tuple[object, ...], expected: jax.ShapeDtypeStruct) -> jax.Array:
        name = _to_torch_name(*map(str, path[1:]))
        tensor = tensors.get(name, np.empty(0))
        if tensor.ndim == 4:
            tensor = tensor.transpose(2, 3, 1, 0)
        if tensor.shape != expected.shape:
            raise InputError(
                f"{source}: {name} is missing or has the wrong shape for {architecture}; "
                "give weights saved from a plain timm or torchvision ResNet"
            )
        return jnp.asarray(np.ascontiguousarray(tensor, np.float32))

    return traverse_util.path_aware_map(convert, shapes)


def _to_torch_name(*path: str) -> str:
    *parents, layer, leaf = path
    if parents == ["stem"]:
        conv, norm = "conv1", "bn1"
    else:
        block = re.sub(r"stage(\d+)_block(\d+)", r"layer\1.\2", parents[0])
        number = parents[1].removeprefix("unit")
        conv, norm = f"{block}.conv{number}", f"{block}.bn{number}"
        if parents[1] == "shortcut":
            conv, norm = f"{block}.downsample.0", f"{block}.downsample.1"
    return f"{conv}.weight" if layer == "conv" else f"{norm}.{_NORM_NAMES[leaf]}"


def _match_architecture(tensors: dict[str, np.ndarray], source: str | Path) -> str:
    blocks = tuple(
        sum(bool(re.fullmatch(rf"layer{stage}\.\d+\.conv1\.weight", name)) for name in tensors)
        for stage in range(1, 5)
    )
    for name, network in ARCHITECTURES.items():
        if network.blocks == blocks and network.bottleneck == ("layer1.0.conv3.weight" in tensors):
            return name
    raise InputError(
        f"{source}: not the weights of a known network; give those of {', '.join(ARCHITECTURES)}"
    )


def _read_tensors(source: str | Path) -> dict[str, np.ndarray]:
    if str(source) not in HUB_MODELS and not Path(source).is_file():
        raise InputError(
            f"{source}: no such file; give a .safetensors file or one of {', '.join(HUB_MODELS)}"
        )
    try:
        from safetensors import SafetensorError
        from safetensors.numpy import load_file

        file = _download(str(source)) if str(source) in HUB_MODELS else source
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

    if isinstance(cached := try_to_load_from_cache(repository, "model.safetensors"), str):
        return cached
    try:
        return hf_hub_download(repository, "model.safetensors")
    except Exception as error:  # The hub's errors and those of its HTTP clients share no base.
        raise InputError(
            f"{repository}: cannot download it ({type(error).__name__}); check the connection, or "
            f"fetch model.safetensors from https://huggingface.co/{repository} and give its path"
        ) from error
