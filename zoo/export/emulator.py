"""Builds the C export for a Cortex-M7 and runs it under QEMU, to show its results and sizes."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt8

from zoo.detectors.esn.evaluators import SCORE_SCALE
from zoo.export import c
from zoo.model import Model

_COMPILER, _EMULATOR = "arm-none-eabi-gcc", "qemu-system-arm"
_COMPILER_FLAGS = (
    "-std=c99 -Os -Wall -Wextra -Werror -mcpu=cortex-m7 -mthumb -mfloat-abi=hard -mfpu=fpv5-sp-d16 "
    "-ffunction-sections -fdata-sections -nostartfiles --specs=nano.specs -I. -o firmware.elf "
    "-Wl,--gc-sections,-Map=firmware.map zoo_esn.c"
)
_EMULATOR_FLAGS = (
    "-machine mps2-an500 -display none -monitor none -serial none -nic none "
    "-semihosting-config enable=on,target=native -kernel firmware.elf"
)


class EmulationResult(NamedTuple):
    """What the firmware computed, and the memory that it took.

    Attributes:
      scores: Each frame's score.
      decisions: Each frame's `Decision`.
      cameras: Each frame's `Camera`.
      sections: The size of each section in the linker's map, in bytes.
      stack: The greatest depth of the stack, in bytes.
    """

    scores: Float[np.ndarray, " frames"]
    decisions: Int[np.ndarray, " frames"]
    cameras: Int[np.ndarray, " frames"]
    sections: dict[str, int]
    stack: int

    @property
    def ram(self) -> int:
        """The bytes of RAM in use, not counting the camera's frame buffer."""
        return self.sections.get("data", 0) + self.sections["bss"] + self.stack


def is_installed() -> bool:
    """Returns whether the ARM compiler and QEMU are on the PATH."""
    return all(map(shutil.which, (_COMPILER, _EMULATOR)))


def emulate(
    model: Model, frames: UInt8[np.ndarray, "frames height width"], learn: bool
) -> EmulationResult:
    """Exports a model as C, and runs it on the emulated board.

    Args:
      model: A model that `zoo.export.c.write` accepts.
      frames: Grey frames of the camera's size.
      learn: Learn from the first frames with the model's settings, and ignore what it has learned.

    Raises:
      RuntimeError: The compiler or the emulator failed.
    """
    with tempfile.TemporaryDirectory() as name:
        folder, board = Path(name), c.TEMPLATES / "mps2_an500"
        c.write(model, folder)
        frames.tofile(folder / "frames.bin")
        board_flags = [f"{board}.c", f"-T{board}.ld", *learn * ["-DLEARN"]]
        build = [_COMPILER, *_COMPILER_FLAGS.split(), *board_flags]
        for command in (build, [_EMULATOR, *_EMULATOR_FLAGS.split()]):
            run = subprocess.run(command, cwd=folder, input=b"", capture_output=True, timeout=3600)
            if run.returncode:
                raise RuntimeError(f"{command[0]} failed: {run.stderr.decode()}")
        words = np.fromfile(folder / "verdicts.bin", "<i4")
        sizes = re.findall(r"(?m)^\.(\w+) +0x\w+ +(0x\w+)", (folder / "firmware.map").read_text())
    scores, decisions, cameras = words[:-1].reshape(-1, 3).T
    sections = {section: int(size, 16) for section, size in sizes}
    return EmulationResult(scores / SCORE_SCALE, decisions, cameras, sections, int(words[-1]))
