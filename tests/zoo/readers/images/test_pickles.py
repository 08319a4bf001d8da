import collections
import datetime
import os
import pickle

import numpy as np
import pandas as pd
import pytest

import zoo
from zoo.readers.images import describe_images

IMAGE = np.arange(48, dtype=np.float32).reshape(6, 8) / 48


@pytest.mark.parametrize("protocol", range(6))
@pytest.mark.parametrize(
    "image",
    [IMAGE, np.asfortranarray(IMAGE), IMAGE.astype(">f8"), IMAGE[None], IMAGE[..., None],
     np.stack([IMAGE] * 3), np.stack([IMAGE] * 3).transpose(1, 2, 0)],
)  # fmt: skip
def test_any_protocol_and_layout(save, pixels, tmp_path, protocol, image):
    others = {"taken": datetime.datetime(2024, 5, 1), "tags": {b"", 1j}, "none": np.zeros(0)}
    fields = collections.OrderedDict(image=image, label=np.int64(1), setting=np.str_("S"), **others)
    save("1714557600000.pkl", image, protocol=protocol)
    save("1714557660500.pkl", fields, protocol=protocol)
    data = zoo.read(tmp_path)
    np.testing.assert_array_equal(pixels(data), [IMAGE] * 2)
    assert (list(data.labels), list(data.phases)) == ([-1, 1], ["", "start"])
    assert data.times[1] == pd.Timestamp("2024-05-01 10:01:00.5Z")


def test_numpy_1_and_python_2(save, pixels, tmp_path):
    save("1.pkl", pickle.dumps(IMAGE, 2).replace(b"numpy._core", b"numpy.core"))
    save(
        "2.pkl",
        b"cnumpy.core.multiarray\n_reconstruct\n(cnumpy\nndarray\n(I0\ntS'b'\ntR(I1\n(I6\nI8\nt"
        b"cnumpy\ndtype\n(S'f4'\nI0\nI1\ntR(I3\nS'<'\nNNNI-1\nI-1\nI0\ntbI00\nS"
        + repr(IMAGE.astype("<f4").tobytes())[1:].encode()
        + b"\ntb.",
    )
    data = zoo.read(tmp_path)
    np.testing.assert_array_equal(pixels(data), [IMAGE] * 2)
    assert data.times is None


def test_the_published_layout(save, tmp_path):
    """A folder a plant, and clocks that were moved to begin in 1970."""
    counts = [2351507016000, 11779210000, 535290600000, 60000]
    for plant in "AB":
        for i, count in enumerate(counts):
            save(f"{plant}/{count}.pkl", {"image": IMAGE, "label": i % 2, "setting": "MMES"[i]})
    data = zoo.read(tmp_path)
    assert list(data.times[::2]) == list(pd.to_datetime(sorted(counts), unit="ms", utc=True))
    assert (list(data.sites), data.classes) == (["A", "B"] * 4, None)
    assert list(data.labels[::2]) == [1, 1, 0, 0]
    assert describe_images(data)["phases"] == {"middle": 4, "start": 2, "end": 2}


def test_names_in_seconds_are_not_taken_for_milliseconds(save, tmp_path):
    for minute in range(3):
        save(f"{1714557600 + 60 * minute}.pkl", IMAGE)
    assert zoo.read(tmp_path).times[2] == pd.Timestamp("2024-05-01 10:02Z")


def test_an_unknown_label_is_not_guessed(save):
    with pytest.warns(zoo.InputWarning, match="label '2'"):
        assert zoo.read(save("a.pkl", {"image": IMAGE, "label": 2})).labels is None


@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_nothing_that_a_pickle_names_is_run(save, tmp_path, protocol):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    refused = [MakesFolder(), np.array([[None]]), pd.DataFrame(IMAGE), np.zeros(2, "i4,i4")]
    for i, value in enumerate(refused):
        save(f"{i}.pkl", {"image": IMAGE, "other": value}, protocol=protocol)
    save("9.pkl", IMAGE)
    with pytest.warns(zoo.InputWarning, match="only arrays and plain values"):
        data = zoo.read(tmp_path)
    assert list(data.readable) == [False] * 4 + [True]
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("value", [{"picture": IMAGE}, "text", np.zeros(5), np.zeros((9, 9, 9))])
def test_a_pickle_with_no_image(save, value):
    with pytest.raises(zoo.InputError, match=r"a\.pkl.*array"):
        zoo.read(save("a.pkl", pickle.dumps(value)))
