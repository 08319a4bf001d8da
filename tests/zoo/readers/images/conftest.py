import io
import pickle
import warnings
import zipfile

import numpy as np
import pytest
import tifffile
from PIL import Image


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    home = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("XDG_CACHE_HOME", str(home))
    return home / "energy-anomaly-zoo" / "images"


@pytest.fixture(autouse=True)
def no_unexpected_warning():
    import zoo

    with warnings.catch_warnings():
        warnings.simplefilter("error", zoo.InputWarning)
        yield


def _encode(name, content, **options):
    if isinstance(content, bytes | str):
        return content.encode() if isinstance(content, str) else content
    file, ending = io.BytesIO(), name.rpartition(".")[2].lower()
    if ending == "pkl":
        pickle.dump(content, file, **options)
    elif ending == "npy":
        np.save(file, content)
    elif ending == "csv":
        np.savetxt(file, content, "%.2f", ",")
    elif ending == "tif":
        tifffile.imwrite(file, content, **options)
    else:
        picture = content if isinstance(content, Image.Image) else Image.fromarray(content)
        picture.save(file, Image.registered_extensions()[f".{ending}"], **options)
    return file.getvalue()


@pytest.fixture(scope="session")
def encode():
    """Returns an encoder of files by suffix: tifffile writes .tif, and Pillow .tiff."""
    return _encode


@pytest.fixture
def save(tmp_path):
    def save(name, content=0, **options):
        """Writes a file. An integer stands for a small flat image of that brightness."""
        if isinstance(content, int):
            content = np.full((6, 5), content, np.uint8)
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(_encode(name, content, **options))
        return path

    return save


@pytest.fixture
def zipped(tmp_path_factory):
    def zipped(folder, top="", compression=zipfile.ZIP_DEFLATED):
        path = tmp_path_factory.mktemp("zip") / "set.zip"
        with zipfile.ZipFile(path, "w", compression) as archive:
            for file in sorted(folder.rglob("*")):
                archive.write(file, top + file.relative_to(folder).as_posix())
        return path

    return zipped


@pytest.fixture(scope="session")
def pixels():
    return lambda data: np.array([data.pixels.image(i) for i in data.indices[data.readable]])


@pytest.fixture(scope="session")
def scene():
    def scene(height=24, width=32, seed=0):
        """Returns a warm spot on a slope, with a sensor's noise, to two decimals."""
        y, x = np.mgrid[: 1 : height * 1j, : 1 : width * 1j]
        spot = 30 * np.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 0.02)
        return (
            12 * y + 4 * x - 3 + spot + np.random.default_rng(seed).normal(0, 0.2, x.shape)
        ).round(2)

    return scene
