"""The checkpoint that lets a killed run go on."""

import dataclasses
import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from zoo.errors import InputError, warn
from zoo.training.progress import TrainProgress
from zoo.utils import checkpoints, files, hosts

FOLDER = ".zoo-training"
_INDEX = "training.json"


class TrainCheckpointer:
    """Keeps a run's pace and states. `run` names all that must not change in between.

    Of several processes only the first touches the folder, so the others need not see it.
    """

    def __init__(self, folder: Path, run: Mapping[str, Any]) -> None:
        self._index = folder / FOLDER / _INDEX
        self._run = json.loads(files.to_json(run))

    def write(self, pace: TrainProgress, states: Any) -> None:
        index = {"run": self._run, "pace": dataclasses.asdict(pace)}
        with hosts.synchronise():
            if hosts.is_primary():
                checkpoints.save(self._index, index, states)

    def start(self, pace: TrainProgress, states: Any, resume: bool) -> tuple[TrainProgress, Any]:
        """What was written last if the run is to `resume`, else what is given.

        All processes get the pace, and the first the states.
        """
        with hosts.synchronise():
            if hosts.is_primary():
                pace, states = self._read(pace, states, resume)
        return TrainProgress(**hosts.all_gather(dataclasses.asdict(pace))[0]), states

    def _read(self, pace: TrainProgress, states: Any, resume: bool) -> tuple[TrainProgress, Any]:
        folder = self._index.parent.parent
        if resume != self._index.exists():
            warn(
                f"{folder} has no unfinished training to resume, so it starts from the beginning"
                if resume
                else f"{folder} has unfinished training, which is replaced unless you give --resume"
            )
        if not (resume and self._index.exists()):
            return pace, states
        try:
            index = json.loads(self._index.read_bytes())
            changed = [name for name, value in self._run.items() if index["run"][name] != value]
            if not changed:
                return TrainProgress(**index["pace"]), checkpoints.restore(
                    self._index, index, states
                )
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"the unfinished training in {folder} is damaged, or of another detector: leave "
                "out --resume to start again"
            ) from error
        raise InputError(
            f"the unfinished training in {folder} differs in its {', '.join(changed)}: repeat the "
            "first command, or leave out --resume to start again"
        )


def discard(folder: Path) -> None:
    if hosts.is_primary():
        shutil.rmtree(folder / FOLDER, ignore_errors=True)
