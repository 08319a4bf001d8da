"""The settings that all detectors of binary blocks have."""

import dataclasses
from typing import Any, Literal

from kernels.binarising import BLOCK_SIDE, MAX_PIXELS
from zoo.abilities import Intake
from zoo.detectors.esn.zone import Mask, encode_mask
from zoo.settings import require

PAPER_SETTINGS: dict[str, Any] = {
    "size": (144, 192),
    "despeckle": False,
    "tolerance": 0.0,
    "votes": 1,
    "evaluator": "window",
    "gamma": 3.0,
}
_DEFAULT_MAX_PIXELS = 240 * 320


@dataclasses.dataclass(frozen=True)
class BlockSettings:
    """The settings of binarising and of the evaluator. `zoo.ESN` describes them."""

    mask: Mask | None = None
    size: tuple[int, ...] | None = None
    despeckle: bool = True
    tolerance: float = 0.1
    votes: int = 5
    evaluator: Literal["blocks", "window"] = "blocks"
    evaluator_frames: int = 100
    gamma: float = 5.0
    least_wrong: int = 10
    least_shaded: int | None = 5

    def __post_init__(self) -> None:
        if self.mask is not None:
            object.__setattr__(self, "mask", encode_mask(self.mask))
        if self.size is not None:
            object.__setattr__(self, "size", size := tuple(self.size))
            is_whole = len(size) == 2 and all(side > 0 and side % BLOCK_SIDE == 0 for side in size)
            wanted = f"height,width in multiples of {BLOCK_SIDE}, of at most {MAX_PIXELS:,} pixels"
            require(self, "size", is_whole and size[0] * size[1] <= MAX_PIXELS, wanted)
        require(self, "tolerance", 0 <= self.tolerance < 0.5, "0 or more, and less than 0.5")
        require(self, "votes", 1 <= self.votes <= 127 and self.votes % 2 == 1, "1, 3, ... or 127")
        require(self, "evaluator", self.evaluator in ("blocks", "window"), "blocks or window")
        require(self, "evaluator_frames", 2 <= self.evaluator_frames <= 30_000, "2 to 30000")
        require(self, "gamma", 0 <= self.gamma <= 100, "0 to 100")
        require(self, "least_wrong", 1 <= self.least_wrong <= 256, "1 to 256")
        shaded = self.least_shaded
        require(self, "least_shaded", shaded is None or 1 <= shaded <= 256, "1 to 256, or none")

    def intake(self) -> Intake:
        """Asks for frames in 8 bits, with sides that are whole numbers of blocks."""
        size = None if self.size is None else (self.size[0], self.size[1])
        return Intake(size, _DEFAULT_MAX_PIXELS, BLOCK_SIDE, "bytes", fixed_camera=True)

    @property
    def tolerance_256ths(self) -> int:
        """`tolerance` as the fixed-point number that both JAX and C compute with."""
        return round(256 * self.tolerance)

    @property
    def gamma_16ths(self) -> int:
        """`gamma` as the fixed-point number that both JAX and C compute with."""
        return round(16 * self.gamma)
