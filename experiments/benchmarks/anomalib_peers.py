"""PatchCore and PaDiM, in anomalib's own environment: `python anomalib_peers.py FOLDER`.

FOLDER has normal.npy and judged.npy, grey images from 0 to 255, and trials.json, a list of
arguments for `run_trial`. The results go to results.json. This file imports nothing of the project.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from anomalib.models import Padim, Patchcore

_BACKBONE = "resnet18.a1_in1k"
_BATCH = 32  # anomalib's default


def _batches(images: np.ndarray, transform: Callable) -> Iterator[torch.Tensor]:
    for grey in torch.tensor(images / 255, dtype=torch.float32).split(_BATCH):
        yield transform(grey[:, None].expand(-1, 3, -1, -1))


def run_trial(
    normal: np.ndarray,
    judged: np.ndarray,
    name: str,
    seed: int,
    zoom: int,
    most_images: int | None = None,
    **settings: object,
) -> dict[str, object]:
    """Fits and scores as anomalib's Engine does, without its logging, thresholds and pictures."""
    torch.manual_seed(seed)
    np.random.seed(seed)  # noqa: NPY002 - the coreset's projection draws from the global one
    cls = {"PatchCore": Patchcore, "PaDiM": Padim}[name]
    if name == "PaDiM":
        settings.setdefault("n_features", 100)  # anomalib's default for a plain "resnet18"
    module = cls(backbone=_BACKBONE, **settings)
    size = zoom * normal.shape[1], zoom * normal.shape[2]
    transform = cls.configure_pre_processor(size).transform
    learned = np.random.default_rng(seed).permutation(normal)[:most_images]

    began = time.process_time()
    with torch.no_grad():
        module.model.train()
        for batch in _batches(learned, transform):
            module.model(batch)
        if name == "PatchCore" and module.coreset_sampling_ratio == 1:
            # anomalib would take quadratic time to select every patch.
            module.model.memory_bank = torch.vstack(module.model.embedding_store)
            module.model.embedding_store.clear()
        else:
            module.fit()
        fitted = time.process_time()
        module.model.eval()
        scores = [module.model(batch).pred_score.flatten() for batch in _batches(judged, transform)]
    return {
        "scores": torch.cat(scores).tolist(),
        "fit_s": fitted - began,
        "score_s": time.process_time() - fitted,
        "peak_MB": int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024,
    }


def main(folder: Path) -> None:
    normal, judged = (np.load(folder / f"{name}.npy") for name in ("normal", "judged"))
    trials = json.loads((folder / "trials.json").read_text())
    results = [run_trial(normal, judged, **arguments) for arguments in trials]
    (folder / "results.json").write_text(json.dumps(results))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
