import numpy as np
import pytest

from zoo.report.downsampling import MinMaxDownsampler


@pytest.mark.parametrize("seed", range(20))
def test_each_bucket_holds_its_first_extremes_however_rows_arrive(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(1, 400))
    values = rng.choice([np.nan, -1.0, 0.0, 4e7, 4e7 + 0.1], size=(2, rows))
    buckets = MinMaxDownsampler((2,), capacity=10)
    for chunk in np.split(np.arange(rows), np.sort(rng.integers(0, rows, size=seed * 3))):
        buckets.add(values[:, chunk], chunk.astype(float))

    width, extremes = buckets.width, buckets.get_extremes()
    assert width == next(2**power for power in range(9) if rows <= 10 * 2**power)
    assert extremes.value.shape == (2, 2, len(range(0, rows, width)))
    for side, series, bucket in np.ndindex(extremes.value.shape):
        part = values[series, bucket * width : (bucket + 1) * width]
        value, position = (array[side, series, bucket] for array in extremes)
        if np.isnan(part).all():
            assert np.isnan(value)
        else:
            assert value == (np.nanmin, np.nanmax)[side](part)
            assert position == bucket * width + (np.nanargmin, np.nanargmax)[side](part)
