"""Keeps the working memory of one training step for the next step.

XLA allocates that memory anew for each step. glibc returns such a large block to the system when it
is freed, and the page faults of taking it again can cost more than the step's arithmetic.
"""

import contextlib
import ctypes
import platform
from collections.abc import Iterator

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # These are `mallopt` options of malloc.h.
_MEBIBYTE = 2**20


@contextlib.contextmanager
def retain_freed_memory() -> Iterator[None]:
    """Makes glibc keep freed memory until the block ends. Other C libraries are left alone."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_MAX, 0)
    libc.mallopt(_TRIM_THRESHOLD, -1)
    try:
        yield
    finally:
        # `mallopt` stops glibc from adapting its thresholds, so set their highest values.
        libc.mallopt(_MMAP_MAX, 65536)
        libc.mallopt(_MMAP_THRESHOLD, 32 * _MEBIBYTE)
        libc.mallopt(_TRIM_THRESHOLD, 64 * _MEBIBYTE)
        libc.malloc_trim(0)
