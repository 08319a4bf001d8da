"""Keeps a step's working memory for the next step.

XLA allocates it anew each time. glibc hands so large a block back to the system when it is freed,
and faulting it in again can take longer than the step's arithmetic.
"""

import contextlib
import ctypes
import platform
from collections.abc import Iterator

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # from malloc.h
_MEBIBYTE = 2**20


@contextlib.contextmanager
def retain_freed_memory() -> Iterator[None]:
    """Afterwards the memory is released. Other C libraries are left alone."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_MAX, 0)
    libc.mallopt(_TRIM_THRESHOLD, -1)
    try:
        yield
    finally:
        # `mallopt` stops glibc from adapting its thresholds, so they get its highest values.
        libc.mallopt(_MMAP_MAX, 65536)
        libc.mallopt(_MMAP_THRESHOLD, 32 * _MEBIBYTE)
        libc.mallopt(_TRIM_THRESHOLD, 64 * _MEBIBYTE)
        libc.malloc_trim(0)
