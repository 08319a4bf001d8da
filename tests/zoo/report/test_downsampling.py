import numpy as np
import pytest

from zoo.report.downsampling import PeakBuckets


@pytest.mark.parametrize("seed", range(20))
def test_each_bucket_holds_its_first_highest_value_however_rows_arrive(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(1, 400))
    values = rng.choice([np.nan, -1.0, 0.0, 4e7, 4e7 + 0.1], size=(2, rows))
    buckets = PeakBuckets((2,), capacity=10)
    for chunk in np.split(np.arange(rows), np.sort(rng.integers(0, rows, size=seed * 3))):
        buckets.add(values[:, chunk], chunk.astype(float))

    width, peaks = buckets.width, buckets.peaks()
    assert width == next(2**power for power in range(9) if rows <= 10 * 2**power)
    assert peaks.value.shape == (2, len(range(0, rows, width)))
    for series, bucket in np.ndindex(peaks.value.shape):
        part = values[series, bucket * width : (bucket + 1) * width]
        if np.isnan(part).all():
            assert peaks.value[series, bucket] == -np.inf
        else:
            assert peaks.value[series, bucket] == np.nanmax(part)
            assert peaks.position[series, bucket] == bucket * width + np.nanargmax(part)
