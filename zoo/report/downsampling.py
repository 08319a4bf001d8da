"""Min-max downsampling of endless series, in fixed memory."""

from types import EllipsisType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

_Buckets = Float64[np.ndarray, "2 *series buckets"]


class Extremes(NamedTuple):
    """The minimum (at index 0 of the first axis) and the maximum (at index 1) of each bucket.

    Attributes:
      value: The extreme values. NaN for a bucket without any value.
      position: Where each first occurs.
    """

    value: _Buckets
    position: _Buckets

    @property
    def is_empty(self) -> bool:
        """Whether no bucket has a value."""
        return bool(np.isnan(self.value).all())


class MinMaxDownsampler:
    """Keeps the minimum and the maximum of each series in at most `capacity` buckets of rows.

    Buckets start at multiples of `width`, which doubles when they run out, so the result does
    not depend on how the rows are split into chunks.

    Args:
      shape: The shape of one row, such as `(signals,)`, or `()` for a single series.
      capacity: The number of buckets. It must be even.

    Attributes:
      rows: The number of rows so far.
      width: The number of rows in a bucket.

    Example:
      >>> downsampler = MinMaxDownsampler((), capacity=2)
      >>> downsampler.add(np.array([3.0, 1.0, 4.0, 9.0]), np.arange(4.0))
      >>> downsampler.get_extremes().value.tolist()
      [[1.0, 4.0], [3.0, 9.0]]
    """

    def __init__(self, shape: tuple[int, ...], capacity: int) -> None:
        if capacity < 2 or capacity % 2:
            raise ValueError(f"Buckets merge in pairs, so capacity must be even, not {capacity}.")
        self.rows, self.width, self._capacity = 0, 1, capacity
        # Minima are stored negated, so that the same code finds both extremes.
        self._value = np.full((2, *shape, capacity), -np.inf)
        self._position = np.zeros((2, *shape, capacity))

    def add(
        self, values: np.ndarray, positions: np.ndarray, highs: np.ndarray | None = None
    ) -> None:
        """Adds the next rows.

        Args:
          values: The series, `[*shape, rows]`. NaN counts as no value.
          positions: The position of each row, `[rows]`.
          highs: If given, the maxima are taken from these instead. For a pair of limits, pass the
            lower as `values` and the upper as `highs`.
        """
        count = len(positions)
        while self.rows + count > self._capacity * self.width:
            self._double_width()
        values = np.fmax(np.array([-values, values if highs is None else highs]), -np.inf)
        positions = np.broadcast_to(positions, values.shape)
        # Fill the rest of the open bucket, then whole buckets, then the start of a new one.
        head = min(-self.rows % self.width, count)
        tail = count - (count - head) % self.width
        for start, stop in (0, head), (head, tail), (tail, count):
            if start < stop:
                part, size = np.s_[..., start:stop], min(self.width, stop - start)
                self._merge(*_max_pool(values[part], positions[part], size))
                self.rows += stop - start

    def get_extremes(self, series: int | EllipsisType = ...) -> Extremes:
        """Returns the buckets in use, for the series with this index or by default for all."""
        used = np.s_[:, series, : -(-self.rows // self.width)]
        negated_low, high = np.where(self._value[used] == -np.inf, np.nan, self._value[used])
        return Extremes(np.stack([-negated_low, high]), self._position[used].copy())

    def _merge(self, value: _Buckets, position: _Buckets) -> None:
        first = self.rows // self.width
        buckets = np.s_[..., first : first + value.shape[-1]]
        is_higher = value > self._value[buckets]
        np.copyto(self._value[buckets], value, where=is_higher)
        np.copyto(self._position[buckets], position, where=is_higher)

    def _double_width(self) -> None:
        half = self._capacity // 2
        pairs = _max_pool(self._value, self._position, 2)
        self._value[..., :half], self._position[..., :half] = pairs
        self._value[..., half:], self._position[..., half:] = -np.inf, 0
        self.width *= 2


def _max_pool(value: _Buckets, position: _Buckets, size: int) -> tuple[_Buckets, _Buckets]:
    groups = value.reshape(*value.shape[:-1], -1, size)
    best = groups.argmax(axis=-1) + size * np.arange(groups.shape[-2])
    return np.take_along_axis(value, best, axis=-1), np.take_along_axis(position, best, axis=-1)
