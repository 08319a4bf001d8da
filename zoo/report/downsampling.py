"""Thinning of endless series, in fixed memory, that loses no extreme."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float64


class Peaks(NamedTuple):
    """The highest value of each bucket (-inf if it has none), and where it first occurs."""

    value: Float64[np.ndarray, "*series buckets"]
    position: Float64[np.ndarray, "*series buckets"]


class PeakBuckets:
    """Keeps the peak of each series in at most `capacity` buckets of `width` rows.

    Buckets start at multiples of `width`, which doubles when they run out, so the result does
    not depend on how the rows arrive. To keep troughs, add the negated series.
    """

    def __init__(self, shape: tuple[int, ...], capacity: int) -> None:
        if capacity < 2 or capacity % 2:
            raise ValueError(f"Buckets merge in pairs, so capacity must be even, not {capacity}.")
        self.rows = 0
        self.width = 1
        self._capacity = capacity
        self._value = np.full((*shape, capacity), -np.inf)
        self._position = np.zeros((*shape, capacity))

    def add(
        self, values: Float64[np.ndarray, "*series rows"], positions: Float64[np.ndarray, " rows"]
    ) -> None:
        """Takes the next rows. NaN counts as no value."""
        count = len(positions)
        while self.rows + count > self._capacity * self.width:
            self._double_width()
        rows = Peaks(np.fmax(values, -np.inf), np.broadcast_to(positions, values.shape))
        # The rest of the open bucket, then whole buckets, then the start of a new one.
        head = min(-self.rows % self.width, count)
        tail = count - (count - head) % self.width
        for start, stop in (0, head), (head, tail), (tail, count):
            if start < stop:
                part = Peaks(*(array[..., start:stop] for array in rows))
                self._merge(_pool(part, min(self.width, stop - start)))
                self.rows += stop - start

    def peaks(self) -> Peaks:
        used = -(-self.rows // self.width)
        return Peaks(self._value[..., :used].copy(), self._position[..., :used].copy())

    def _merge(self, new: Peaks) -> None:
        first = self.rows // self.width
        buckets = np.s_[..., first : first + new.value.shape[-1]]
        higher = new.value > self._value[buckets]
        np.copyto(self._value[buckets], new.value, where=higher)
        np.copyto(self._position[buckets], new.position, where=higher)

    def _double_width(self) -> None:
        half = self._capacity // 2
        pairs = _pool(Peaks(self._value, self._position), 2)
        self._value[..., :half], self._position[..., :half] = pairs
        self._value[..., half:], self._position[..., half:] = -np.inf, 0
        self.width *= 2


def _pool(peaks: Peaks, size: int) -> Peaks:
    groups = peaks.value.reshape(*peaks.value.shape[:-1], -1, size)
    best = groups.argmax(axis=-1) + size * np.arange(groups.shape[-2])
    return Peaks(*(np.take_along_axis(array, best, axis=-1) for array in peaks))
