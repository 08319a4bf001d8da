"""Temperature matrices saved as text, and how they are told from tables of signals."""

import contextlib
import csv
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
from jaxtyping import Float

from zoo.readers.images.formats.matrix_text import Block, blocks, find_dialect
from zoo.readers.images.grey import Decoded, unit_named
from zoo.readers.images.limits import UnreadableError, check_size

_LEAST_SIDE = 8
_LEAST_PLAIN_WIDTH = 12  # Of a matrix with nothing but its numbers to show what it is.
_TALLEST = 3  # Times its width.
_ROW_NAME = re.compile(r"((frame|row|line|zeile|y) ?[#=:_]? ?\d+:?)?", re.IGNORECASE)
_PIXEL_NAME = re.compile(r"(x|col|column|spalte)[ =_]?\d+", re.IGNORECASE)
_CAMERA_WORD = re.compile(r"emissi|\bframe ?#?\d|image ?(width|data)|thermogra", re.IGNORECASE)
_UNIT = re.compile(
    r"\b(celsius|fahrenheit|kelvin)\b|(?:[°º]|\bdeg) ?([CF])\b|(\u2103)|[\[(]([CFK])[\])]"
    r"|unit\w*\W+([CFK])\b",
    re.IGNORECASE,
)


class _Matrix(NamedTuple):
    """`is_declared` if the file gives its size, or speaks as a camera does."""

    frames: list[Float[np.ndarray, "height width"]]
    is_declared: bool


def decode_matrix(file: IO[bytes], decimal: str | None = None) -> Iterator[Decoded]:
    if (dialect := find_dialect(file, decimal)) is None:
        raise UnreadableError("it is no matrix of numbers")
    unit, shape = "", None
    for block in blocks(file, dialect):
        unit = unit or _unit(block)
        for frame in _matrix(block).frames:
            if frame.shape != (shape := shape or frame.shape):
                raise UnreadableError("its blocks of numbers differ in size")
            check_size(*frame.shape)
            yield Decoded(frame, unit)


def is_matrix(file: IO[bytes], is_one_of_many: bool = False) -> bool:
    """Whether the text is a camera's frame. It reads little more than one."""
    failures = contextlib.suppress(UnreadableError, csv.Error, UnicodeError)
    with failures, warnings.catch_warnings(action="ignore"):  # NumPy's, of NaN and infinities.
        dialect = find_dialect(file, None)
        if dialect is None or dialect.width < _LEAST_SIDE:
            return False
        most_rows = min(_TALLEST * dialect.width + 3, 1 + 1_000_000 // dialect.width)
        for block in itertools.islice(blocks(file, dialect, most_rows), 1):
            if _has_names(block, dialect.width):
                return False
            if _declared_sizes(block, dialect.width):  # Even if damaged, which decoding reports.
                return True
            is_whole = len(block.rows) < most_rows
            if is_whole:  # A frame that was cut short is still no table.
                block.rows = [row for row in block.rows if len(row) >= dialect.width]
            frames, is_declared = _matrix(block, is_whole)
            height, width = frames[0].shape
            if height < _LEAST_SIDE or height > _TALLEST * width:
                return False
            is_wide = width >= _LEAST_PLAIN_WIDTH or is_one_of_many or height == width
            return is_declared or (is_wide and _is_like_picture(frames[0]))
    return False


def _matrix(block: Block, is_whole: bool = True) -> _Matrix:
    if not block.rows or min(map(len, block.rows)) < block.filled:
        raise UnreadableError("its rows differ in length")
    grid = np.array([row[: block.filled] for row in block.rows])
    if _has_names(block, grid.shape[1]):
        raise UnreadableError("it is a table with named columns, not a matrix")
    has_row_names = bool(np.isnan(grid[:, 0]).all()) and block.firsts[-1].lower() != "nan"
    has_names = block.worded[0] and (np.diff(grid[0, 1:5]) == 1).all()  # Such as 0, 1, 2, label.
    has_text = has_row_names and not all(map(_ROW_NAME.fullmatch, block.firsts))
    if has_names or has_text or np.mean(block.worded) > 0.9:
        raise UnreadableError("it is a table with text or times in its rows, not a matrix")
    grid, gaps = grid[:, has_row_names:], np.array(block.gaps, int)
    has_numbers_above = len(grid) > 1 and _numbers_pixels(grid[0, 1:], grid[1, 1:])
    if has_numbers_above:
        grid, gaps = grid[1:], gaps - 1
    names = [name for cells in block.above[-1:] for name in cells if _PIXEL_NAME.fullmatch(name)]
    text = " ".join([*itertools.chain(*block.above), block.firsts[0]])
    is_declared = bool(_CAMERA_WORD.search(text))
    is_framed = has_numbers_above or is_declared or len(names) > 1
    if is_framed and grid.shape[1] > 1 and _numbers_pixels(grid[:, 0], grid[:, 1]):
        grid = grid[:, 1:]
    height, width = grid.shape
    if not (sizes := _declared_sizes(block, width)):
        return _Matrix(_parted(grid, gaps, is_whole), is_declared)
    side = sizes[0] if sizes[1] == width else sizes[1]
    if height % side:
        raise UnreadableError(f"it has {height} rows, and says that a frame has {side}")
    return _Matrix(np.split(grid, height // side), True)


def _has_names(block: Block, width: int) -> bool:
    """Whether a line above names the columns, as other than pixels."""
    lines = ([name for name in cells if name] for cells in block.above)
    return any(
        len(names) >= max(3, width - 1) and not all(map(_PIXEL_NAME.fullmatch, names[1:]))
        for names in lines
        if not names[0].startswith("#") or len(names) <= width + 1
    )


def _numbers_pixels(edge: Float[np.ndarray, " n"], inner: Float[np.ndarray, " n"]) -> bool:
    """Whether the edge counts 0, 1, 2 or 1, 2, 3, and is not just the side of a ramp."""
    counts = len(edge) > 2 and edge[0] in (0, 1, 2) and (np.diff(edge) == 1).all()
    return bool(counts and not (np.diff(inner) == 1).all())


def _declared_sizes(block: Block, width: int) -> tuple[int, int] | None:
    """The two sides, in either order, if the text above gives them and one fits the rows."""
    lines = [" ".join(cells).strip() for cells in block.above]
    text = "\n".join(lines)
    named = [re.search(rf"{side}\W*(\d+)", text, re.IGNORECASE) for side in ("width", "height")]
    pairs = [(named[0][1], named[1][1])] if named[0] and named[1] else []
    pairs += re.findall(r"^(\d{1,5})[ ,;\t]+(\d{1,5})$", text, re.MULTILINE)
    pairs += re.findall(r"\b(\d{1,5}) ?[x\u00d7] ?(\d{1,5})\b", text)
    sizes = ((int(a), int(b)) for a, b in pairs)
    return next((size for size in sizes if width in size and min(size) > 1), None)


def _parted(grid: np.ndarray, gaps: np.ndarray, is_whole: bool) -> list[np.ndarray]:
    """Blank lines part frames if they come evenly, and the picture starts again after the first."""
    cuts = np.unique(gaps[(gaps > 0) & (gaps < len(grid))])
    if not len(cuts) or (side := int(cuts[0])) < _LEAST_SIDE:
        return [grid]
    is_even = np.array_equal(cuts, np.arange(side, len(grid), side))
    if not is_even or (is_whole and len(grid) % side):
        return [grid]
    again, seam = (np.nansum(np.abs(grid[side] - grid[row])) for row in (0, side - 1))
    return np.split(grid, cuts) if len(cuts) > 1 or again <= 2 * seam else [grid]


def _is_like_picture(frame: Float[np.ndarray, "height width"]) -> bool:
    """Neighbouring pixels are alike both ways. Signals side by side have scales of their own."""
    frame = frame[:, np.isfinite(frame).any(axis=0)]
    if frame.shape[1] < _LEAST_SIDE or np.isnan(frame).mean() > 0.2:
        return False
    first_gap, second_gap = np.nanmedian(np.abs(np.diff(frame[:, :3])), axis=0)
    is_clock = (np.diff(frame[:, 0]) > 0).all() and first_gap > 5 * second_gap
    levels = np.nanmedian(frame, axis=0)
    across, down = np.abs(np.diff(levels)), np.nanmean(np.abs(np.diff(frame, axis=0)))
    are_unlike = np.median(across) > 3 * down and across.mean() > levels.std() / 3
    return not is_clock and not (are_unlike and frame.shape[1] < 128)


def _unit(block: Block) -> str:
    """What the text says of the unit. Failing a line on that, the scale of its settings."""
    lines = [" ".join(cells) for cells in block.above]
    about_unit = [line for line in lines if re.search("unit|einheit", line, re.IGNORECASE)]
    if any(re.search(r"count|raw|signal|radiance", line, re.IGNORECASE) for line in about_unit):
        return ""
    for line in [block.firsts[-1], *about_unit, *lines]:
        if found := _UNIT.search(line):
            return unit_named(next(filter(None, found.groups())))
    return ""
