import numpy as np
import pytest

import zoo
from zoo.simulate import leak


@pytest.mark.parametrize("camera", range(6))
def test_a_leak_starts_small_grows_and_darkens_pixels_in_the_zone(camera):
    frames, oil, mask = leak.simulate_footage(7, camera, 1, 4, noise=0, binary=True)
    areas = oil.sum((1, 2))
    assert areas[0] == 0 and 24 <= areas[1] <= 48 and areas[-1] == 400
    assert (oil[1:] >= oil[:-1]).all() and mask.sum() == 30 * 256 and mask[oil[1]].all()
    changed = frames != frames[0]
    assert not (changed & ~oil).any() and changed[1].sum() >= 0.75 * areas[1]


def test_noise_has_its_share_and_light_changes():
    clean, noisy = (
        leak.simulate_footage(7, 0, 2, 0, noise, binary=True).frames for noise in (0, 0.1)
    )
    assert (clean != noisy).mean() == pytest.approx(0.1, abs=0.005)
    grey = leak.simulate_footage(7, 0, 60, 0, 0.1).frames
    assert np.isin(grey, (0, 255)).mean() == pytest.approx(0.1, abs=0.005)
    assert np.ptp(grey.mean((1, 2))) > 5


def test_the_manifests_list_the_frames_of_each_camera(tmp_path):
    first = zoo.read(leak.write(tmp_path, seed=3, cameras=2, normal=3, leaking=2))
    second = zoo.read(tmp_path / "B.csv")
    assert first.labels.tolist() == [0, 0, 0, 1, 1] and set(first.sites) == {"A"}
    assert second.times.is_monotonic_increasing and (tmp_path / "masks" / "B.png").is_file()
    np.testing.assert_array_equal(
        second.pixels.batch(second.indices, 144, 192), leak.simulate_footage(3, 1, 3, 2, 0.1).frames
    )
    with pytest.raises(zoo.InputError, match="0 cameras"):
        leak.write(tmp_path, cameras=0)
