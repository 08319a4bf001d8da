import itertools
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from zoo.errors import InputError
from zoo.nets import pretrained
from zoo.nets.resnet import ARCHITECTURES

safetensors = pytest.importorskip("safetensors.numpy")
hub = pytest.importorskip("huggingface_hub")


def windows(maps, size, stride, padding, fill=0.0):
    padded = np.pad(maps, [(0, 0)] * 2 + [(padding, padding)] * 2, constant_values=fill)
    return sliding_window_view(padded, (size, size), (2, 3))[:, :, ::stride, ::stride]


def conv2d(maps, weight, stride, padding):
    patches = windows(maps, weight.shape[2], stride, padding)
    return np.moveaxis(np.tensordot(patches, weight, ([1, 4, 5], [1, 2, 3])), 3, 1)


def batch_norm(maps, *vectors):
    mean, variance, weight, bias = (vector[:, None, None] for vector in vectors)
    return (maps - mean) / np.sqrt(variance + 1e-5) * weight + bias


IN_NUMPY = SimpleNamespace(
    conv2d=conv2d,
    batch_norm=batch_norm,
    relu=lambda maps: np.maximum(maps, 0),
    max_pool2d=lambda maps, *settings: windows(maps, *settings, fill=-np.inf).max((4, 5)),
)


def compute_features(ops, state, maps):
    def unit(maps, conv, norm, stride):
        weight = state[f"{conv}.weight"]
        maps = ops.conv2d(maps, weight, stride=stride, padding=weight.shape[2] // 2)
        names = ("running_mean", "running_var", "weight", "bias")
        return ops.batch_norm(maps, *(state[f"{norm}.{name}"] for name in names))

    maps = ops.max_pool2d(ops.relu(unit(maps, "conv1", "bn1", 2)), 3, 2, 1)
    for stage, index in itertools.product(range(1, 5), range(6)):
        block, stride = f"layer{stage}.{index}", 2 if stage > 1 and index == 0 else 1
        if f"{block}.conv1.weight" not in state:
            continue
        branch = maps
        strides = (1, stride, 1) if f"{block}.conv3.weight" in state else (stride, 1)
        for i, step in enumerate(strides, 1):
            branch = branch if i == 1 else ops.relu(branch)
            branch = unit(branch, f"{block}.conv{i}", f"{block}.bn{i}", step)
        if f"{block}.downsample.0.weight" in state:
            maps = unit(maps, f"{block}.downsample.0", f"{block}.downsample.1", stride)
        maps = ops.relu(maps + branch)
    return maps


@pytest.fixture(scope="module", params=list(pretrained.HUB_MODELS))
def published(request):
    try:
        file = pretrained._download(request.param)
    except InputError:
        pytest.skip("Hugging Face is out of reach")
    name = pretrained.identify_architecture(request.param)
    images = np.random.default_rng(0).standard_normal((2, 3, 64, 48), np.float32)
    network = jax.jit(ARCHITECTURES[name].apply, static_argnums=3)
    variables = pretrained.load_variables(request.param)
    ours = network(variables, images.transpose(0, 2, 3, 1), np.ones(2, bool), False)
    assert np.max(ours) > 0.1
    return SimpleNamespace(file=file, name=name, images=images, ours=np.moveaxis(ours, 3, 1))


def test_features_equal_those_of_float64_numpy(published):
    state = safetensors.load_file(published.file)
    expected = compute_features(IN_NUMPY, state, np.float64(published.images))
    np.testing.assert_allclose(published.ours, expected, atol=1e-4 * expected.max())


def test_features_equal_those_of_pytorch(published):
    torch = pytest.importorskip("torch")
    state = {name: torch.tensor(x) for name, x in safetensors.load_file(published.file).items()}
    expected = compute_features(torch.nn.functional, state, torch.tensor(published.images)).numpy()
    np.testing.assert_allclose(published.ours, expected, atol=1e-4 * expected.max())


def test_a_local_file_is_recognised(published):
    assert pretrained.identify_architecture(published.file) == published.name


INCOMPLETE_RESNET18 = [f"layer{stage}.{i}.conv1.weight" for stage in range(1, 5) for i in range(2)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no such file"),
        (b"not weights", "cannot be read"),
        (safetensors.save({"weight": np.ones(1)}), "not the weights of a known network"),
        (safetensors.save({name: np.ones(1) for name in INCOMPLETE_RESNET18}), "wrong shape"),
    ],
    ids=["absent", "corrupt", "another network", "incomplete"],
)
def test_a_bad_file_is_named_in_one_line(tmp_path, content, message):
    file = tmp_path / "weights.safetensors"
    if content:
        file.write_bytes(content)
    with pytest.raises(InputError, match=rf"\A[^\n]*weights.safetensors: .*{message}.*\Z"):
        pretrained.load_variables(file)


def test_a_failed_download_and_a_missing_package_name_the_remedy(monkeypatch):
    def fail(*_):
        raise ConnectionError("two\nlines")

    monkeypatch.setattr(hub, "try_to_load_from_cache", lambda *_: None)
    monkeypatch.setattr(hub, "hf_hub_download", fail)
    with pytest.raises(InputError, match=r"\A.*check the connection.*\Z"):
        pretrained.load_variables("timm/resnet18.a1_in1k")
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(InputError, match="pip install"):
        pretrained.load_variables("timm/resnet18.a1_in1k")
