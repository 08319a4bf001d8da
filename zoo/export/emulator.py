"""Builds exported C for a Cortex-M7 and runs it under QEMU, which shows results and sizes."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt8

from zoo.detectors.esn.evaluators import ONE
from zoo.export import c
from zoo.model import Model

_COMPILER, _EMULATOR = "arm-none-eabi-gcc", "qemu-system-arm"
_BUILD = (
    "-std=c99 -Os -Wall -Wextra -Werror -mcpu=cortex-m7 -mthumb -mfloat-abi=hard -mfpu=fpv5-sp-d16 "
    "-ffunction-sections -fdata-sections -nostartfiles --specs=nano.specs -I. -o firmware.elf "
    "-Wl,--gc-sections,-Map=firmware.map zoo_esn.c"
)
_RUN = (
    "-machine mps2-an500 -display none -monitor none -serial none -nic none "
    "-semihosting-config enable=on,target=native -kernel firmware.elf"
)


class Emulated(NamedTuple):
    """Each frame's verdict, the bytes of the linker map's sections, and the deepest stack."""

    scores: Float[np.ndarray, " frames"]
    decisions: Int[np.ndarray, " frames"]
    cameras: Int[np.ndarray, " frames"]
    sections: dict[str, int]
    stack: int

    @property
    def ram(self) -> int:
        """All but the camera's own frame buffer."""
        return self.sections.get("data", 0) + self.sections["bss"] + self.stack


def is_installed() -> bool:
    return all(map(shutil.which, (_COMPILER, _EMULATOR)))


def emulate(
    model: Model, frames: UInt8[np.ndarray, "frames height width"], learn: bool
) -> Emulated:
    """Judges `frames` by `model`, or with `learn` watches them from nothing by its settings."""
    with tempfile.TemporaryDirectory() as name:
        folder, board = Path(name), c.TEMPLATES / "mps2_an500"
        c.write(model, folder)
        frames.tofile(folder / "frames.bin")
        build = [_COMPILER, *_BUILD.split(), f"{board}.c", f"-T{board}.ld", *learn * ["-DLEARN"]]
        for command in (build, [_EMULATOR, *_RUN.split()]):
            done = subprocess.run(command, cwd=folder, input=b"", capture_output=True, timeout=3600)
            if done.returncode:
                raise RuntimeError(f"{command[0]} failed: {done.stderr.decode()}")
        words = np.fromfile(folder / "verdicts.bin", "<i4")
        sizes = re.findall(r"(?m)^\.(\w+) +0x\w+ +(0x\w+)", (folder / "firmware.map").read_text())
    scores, decisions, cameras = words[:-1].reshape(-1, 3).T
    sections = {section: int(size, 16) for section, size in sizes}
    return Emulated(scores / ONE, decisions, cameras, sections, int(words[-1]))
