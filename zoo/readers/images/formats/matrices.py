"""Decodes temperature matrices that are saved as text, and tells them from tables of signals."""

import contextlib
import csv
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import IO

import numpy as np
from jaxtyping import Float

from zoo.readers.images.formats.matrix_text import Block, iter_blocks, sniff_dialect
from zoo.readers.images.grey import DecodedImage, normalise_unit
from zoo.readers.images.limits import UnreadableError, check_size

_MIN_SIDE = 8
_MIN_BARE_WIDTH = 12  # A matrix with nothing but numbers to identify it must be this wide.
_MAX_ASPECT = 3  # A matrix is at most this many times as high as wide.
_ROW_NAME = re.compile(r"((frame|row|line|zeile|y) ?[#=:_]? ?\d+:?)?", re.IGNORECASE)
_PIXEL_NAME = re.compile(r"(x|col|column|spalte)[ =_]?\d+", re.IGNORECASE)
_CAMERA_WORD = re.compile(r"emissi|\bframe ?#?\d|image ?(width|data)|thermogra", re.IGNORECASE)
_UNIT = re.compile(
    r"\b(celsius|fahrenheit|kelvin)\b|(?:[°º]|\bdeg) ?([CF])\b|(\u2103)|[\[(]([CFK])[\])]"
    r"|unit\w*\W+([CFK])\b",
    re.IGNORECASE,
)


def decode(file: IO[bytes], decimal: str | None = None) -> Iterator[DecodedImage]:
    """Yields the frames of a matrix file. The `decimal` mark is detected if it is None."""
    if (dialect := sniff_dialect(file, decimal)) is None:
        raise UnreadableError("it is no matrix of numbers")
    unit, shape = "", None
    for block in iter_blocks(file, dialect):
        unit = unit or _find_unit(block)
        for frame in _parse_frames(block)[0]:
            if frame.shape != (shape := shape or frame.shape):
                raise UnreadableError("its blocks of numbers differ in size")
            check_size(*frame.shape)
            yield DecodedImage(frame, unit)


def is_matrix(file: IO[bytes], is_one_of_many: bool = False) -> bool:
    """Returns whether a text holds a camera's frames. It reads little more than one frame.

    Args:
      file: The open file, which must be seekable.
      is_one_of_many: Whether it comes with other files, which makes a narrow matrix more likely.
    """
    failures = contextlib.suppress(UnreadableError, csv.Error, UnicodeError)
    with failures, warnings.catch_warnings(action="ignore"):  # NumPy warns of NaN and infinities.
        dialect = sniff_dialect(file, None)
        if dialect is None or dialect.width < _MIN_SIDE:
            return False
        max_rows = min(_MAX_ASPECT * dialect.width + 3, 1 + 1_000_000 // dialect.width)
        for block in itertools.islice(iter_blocks(file, dialect, max_rows), 1):
            if _has_column_names(block, dialect.width):
                return False
            if _find_declared_size(block, dialect.width):  # Decoding will report any damage.
                return True
            is_complete = len(block.rows) < max_rows
            if is_complete:  # A frame that was cut short is still no table.
                block.rows = [row for row in block.rows if len(row) >= dialect.width]
            frames, is_declared = _parse_frames(block, is_complete)
            height, width = frames[0].shape
            if height < _MIN_SIDE or height > _MAX_ASPECT * width:
                return False
            is_wide = width >= _MIN_BARE_WIDTH or is_one_of_many or height == width
            return is_declared or (is_wide and _looks_like_image(frames[0]))
    return False


def _parse_frames(block: Block, is_complete: bool = True) -> tuple[list[np.ndarray], bool]:
    """Returns a block's frames, and whether its header gives a size or has a camera's words."""
    if not block.rows or min(map(len, block.rows)) < block.width:
        raise UnreadableError("its rows differ in length")
    grid = np.array([row[: block.width] for row in block.rows])
    if _has_column_names(block, grid.shape[1]):
        raise UnreadableError("it is a table with named columns, not a matrix")
    has_row_names = bool(np.isnan(grid[:, 0]).all()) and block.first_cells[-1].lower() != "nan"
    has_names = block.has_text[0] and (np.diff(grid[0, 1:5]) == 1).all()  # As in `0, 1, 2, label`.
    has_row_text = has_row_names and not all(map(_ROW_NAME.fullmatch, block.first_cells))
    if has_names or has_row_text or np.mean(block.has_text) > 0.9:
        raise UnreadableError("it is a table with text or times in its rows, not a matrix")
    grid, blank_lines = grid[:, has_row_names:], np.array(block.blank_lines, int)
    has_index_row = len(grid) > 1 and _is_pixel_index(grid[0, 1:], grid[1, 1:])
    if has_index_row:
        grid, blank_lines = grid[1:], blank_lines - 1
    names = [name for cells in block.header[-1:] for name in cells if _PIXEL_NAME.fullmatch(name)]
    text = " ".join([*itertools.chain(*block.header), block.first_cells[0]])
    is_declared = bool(_CAMERA_WORD.search(text))
    may_have_index = has_index_row or is_declared or len(names) > 1
    if may_have_index and grid.shape[1] > 1 and _is_pixel_index(grid[:, 0], grid[:, 1]):
        grid = grid[:, 1:]
    height, width = grid.shape
    if not (sizes := _find_declared_size(block, width)):
        return _split_at_blank_lines(grid, blank_lines, is_complete), is_declared
    side = sizes[0] if sizes[1] == width else sizes[1]
    if height % side:
        raise UnreadableError(f"it has {height} rows, and says that a frame has {side}")
    return np.split(grid, height // side), True


def _has_column_names(block: Block, width: int) -> bool:
    """Returns whether a header line names the columns as something other than pixels."""
    lines = ([name for name in cells if name] for cells in block.header)
    return any(
        len(names) >= max(3, width - 1) and not all(map(_PIXEL_NAME.fullmatch, names[1:]))
        for names in lines
        if not names[0].startswith("#") or len(names) <= width + 1
    )


def _is_pixel_index(edge: Float[np.ndarray, " n"], inner: Float[np.ndarray, " n"]) -> bool:
    """Returns whether an edge counts 0, 1, 2 or 1, 2, 3, and is not just the side of a ramp."""
    counts = len(edge) > 2 and edge[0] in (0, 1, 2) and (np.diff(edge) == 1).all()
    return bool(counts and not (np.diff(inner) == 1).all())


def _find_declared_size(block: Block, width: int) -> tuple[int, int] | None:
    """Returns the two sides in either order, if the header gives them and one is `width`."""
    lines = [" ".join(cells).strip() for cells in block.header]
    text = "\n".join(lines)
    named = [re.search(rf"{side}\W*(\d+)", text, re.IGNORECASE) for side in ("width", "height")]
    pairs = [(named[0][1], named[1][1])] if named[0] and named[1] else []
    pairs += re.findall(r"^(\d{1,5})[ ,;\t]+(\d{1,5})$", text, re.MULTILINE)
    pairs += re.findall(r"\b(\d{1,5}) ?[x\u00d7] ?(\d{1,5})\b", text)
    sizes = ((int(a), int(b)) for a, b in pairs)
    return next((size for size in sizes if width in size and min(size) > 1), None)


def _split_at_blank_lines(
    grid: np.ndarray, blank_lines: np.ndarray, is_complete: bool
) -> list[np.ndarray]:
    """Splits frames at blank lines that are evenly spaced, if the image restarts after them."""
    cuts = np.unique(blank_lines[(blank_lines > 0) & (blank_lines < len(grid))])
    if not len(cuts) or (side := int(cuts[0])) < _MIN_SIDE:
        return [grid]
    is_even = np.array_equal(cuts, np.arange(side, len(grid), side))
    if not is_even or (is_complete and len(grid) % side):
        return [grid]
    from_first, from_previous = (np.nansum(np.abs(grid[side] - grid[row])) for row in (0, side - 1))
    return np.split(grid, cuts) if len(cuts) > 1 or from_first <= 2 * from_previous else [grid]


def _looks_like_image(frame: Float[np.ndarray, "height width"]) -> bool:
    """Returns whether neighbours are alike in both directions. Signals differ in scale."""
    frame = frame[:, np.isfinite(frame).any(axis=0)]
    if frame.shape[1] < _MIN_SIDE or np.isnan(frame).mean() > 0.2:
        return False
    first_step, second_step = np.nanmedian(np.abs(np.diff(frame[:, :3])), axis=0)
    is_clock = (np.diff(frame[:, 0]) > 0).all() and first_step > 5 * second_step
    medians = np.nanmedian(frame, axis=0)
    across, down = np.abs(np.diff(medians)), np.nanmean(np.abs(np.diff(frame, axis=0)))
    are_unlike = np.median(across) > 3 * down and across.mean() > medians.std() / 3
    return not is_clock and not (are_unlike and frame.shape[1] < 128)


def _find_unit(block: Block) -> str:
    """Returns the unit that the text states, or else the one that its settings are in."""
    lines = [" ".join(cells) for cells in block.header]
    about_unit = [line for line in lines if re.search("unit|einheit", line, re.IGNORECASE)]
    if any(re.search(r"count|raw|signal|radiance", line, re.IGNORECASE) for line in about_unit):
        return ""
    for line in [block.first_cells[-1], *about_unit, *lines]:
        if match := _UNIT.search(line):
            return normalise_unit(next(filter(None, match.groups())))
    return ""
