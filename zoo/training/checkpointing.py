"""Checkpoints of unfinished training, from which an interrupted run can be resumed."""

import json
import shutil
from pathlib import Path

from zoo.detector import State
from zoo.errors import InputError, warn
from zoo.training.progress import TrainProgress
from zoo.utils import checkpoints, hosts
from zoo.utils.files import JsonDict

FOLDER = ".zoo-training"
"""The subfolder that holds the checkpoint until training has finished."""


class TrainCheckpointer:
    """Saves and restores a run's progress, with its current and its best state.

    Every process must call its methods. Only the primary one touches the folder, so the others need
    not be able to see it.
    """

    def __init__(self, folder: Path, run: JsonDict, resume: bool) -> None:
        """Prepares to write into the subfolder `FOLDER` of `folder`.

        Args:
          folder: Usually the folder in which the model will be saved.
          run: The settings and the data's fingerprint, which a resumed run must share.
          resume: Whether `restore` continues from an existing checkpoint.
        """
        self._folder, self._run, self._resume = folder, run, resume
        self._index_path = folder / FOLDER / "training.json"

    def write(self, progress: TrainProgress, states: tuple[State, State]) -> None:
        """Replaces the checkpoint atomically."""
        index = {"run": self._run, "pace": progress.to_json()}
        with hosts.synchronise():
            if hosts.is_primary():
                checkpoints.save(self._index_path, index, states)

    def restore(
        self, progress: TrainProgress, states: tuple[State, State]
    ) -> tuple[TrainProgress, tuple[State, State]]:
        """Returns the saved progress and states if the run resumes, and otherwise the given ones.

        Every process gets the saved progress, but only the primary one gets the saved states.

        Raises:
          InputError: The checkpoint is damaged, or belongs to a run with other data or settings.
        """
        with hosts.synchronise():
            if hosts.is_primary() and self._can_resume():
                progress, states = self._read(states)
        return TrainProgress.from_json(hosts.all_gather(progress.to_json())[0]), states

    def _can_resume(self) -> bool:
        folder, exists = self._folder, self._index_path.exists()
        if self._resume and not exists:
            warn(f"{folder} has no unfinished training to resume, so it starts from the beginning")
        elif exists and not self._resume:
            warn(f"{folder} has unfinished training, which is replaced unless you give --resume")
        return self._resume and exists

    def _read(self, like: tuple[State, State]) -> tuple[TrainProgress, tuple[State, State]]:
        try:
            index = json.loads(self._index_path.read_bytes())
            changed = [name for name, value in self._run.items() if index["run"][name] != value]
            if not changed:
                progress = TrainProgress.from_json(index["pace"])
                return progress, checkpoints.restore(self._index_path, index, like)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"the unfinished training in {self._folder} is damaged, or of another detector: "
                "leave out --resume to start again"
            ) from error
        raise InputError(
            f"the unfinished training in {self._folder} differs in its {', '.join(changed)}: "
            "repeat the first command, or leave out --resume to start again"
        )


def discard(folder: Path) -> None:
    """Removes the checkpoint of unfinished training from `folder`, if there is one."""
    if hosts.is_primary():
        shutil.rmtree(folder / FOLDER, ignore_errors=True)
