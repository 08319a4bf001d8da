import numpy as np
import pytest

from zoo.nets.descent import learning_rate_scale


@pytest.mark.parametrize("warmup", [0.0, 0.03])
def test_the_schedule_rises_along_a_line_and_falls_along_a_cosine(warmup):
    progress = np.linspace(0, 1, 401)
    rise = np.minimum(0.02 + progress / warmup, 1) if warmup else 1
    expected = rise * (1 + np.cos(np.pi * progress)) / 2
    np.testing.assert_allclose(learning_rate_scale(progress, warmup), expected, atol=1e-6)
