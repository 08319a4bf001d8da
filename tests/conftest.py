import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

HOLDS_QUICK_CODE = pytest.StashKey[bool]()


@pytest.fixture(scope="session")
def real_data():
    beside_checkout = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("ZOO_TEST_DATA", beside_checkout))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent: set ZOO_TEST_DATA to their folder")
    return folder


@pytest.fixture(scope="session", autouse=True)
def private_caches(tmp_path_factory):
    """The command's caches go to a temporary folder, not to the user's home."""
    # Many tests compile the same step, and the workers' folders have one parent.
    jax.config.update(
        "jax_compilation_cache_dir", str(tmp_path_factory.getbasetemp().parent / "jax")
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def quick_compiling():
    """Halves the time of tests that compile much and compute little."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def forget_quick_code(request):
    """Quickly compiled code rounds differently, and `jit` would hand it to later tests."""
    quick = "quick_compiling" in request.fixturenames
    if request.config.stash.get(HOLDS_QUICK_CODE, False) and not quick:
        jax.clear_caches()
    request.config.stash[HOLDS_QUICK_CODE] = quick
