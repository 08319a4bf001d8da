"""The flags, tables and plots that the papers' runners and the benchmarks share."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from absl import app, flags, logging

import zoo
from zoo.cli.process import configure_process


def run(main: Callable[[], None], name: str, data_help: str, data_required: bool = True) -> None:
    """Defines the flags that every runner has, parses them, and calls `main`.

    A user's mistake exits with code 2 and one line.

    Args:
      main: The runner, which reads `flags.FLAGS`.
      name: The runner's folder under out/.
      data_help: The help text of --data.
      data_required: Whether --data must be given.
    """
    module = sys.argv[0]  # --help lists only the flags of the main module.
    flags.DEFINE_string("data", None, data_help, required=data_required, module_name=module)
    flags.DEFINE_string(
        "out", f"out/{name}", "The folder for tables and plots.", module_name=module
    )
    sizes = ["quick", "full"]
    flags.DEFINE_enum("size", "full", sizes, "quick only shows that it runs.", module_name=module)
    flags.DEFINE_integer("seed", 0, "The seed of all that is random.", 0, module_name=module)

    def guarded(_: list[str]) -> None:
        logging.set_verbosity(logging.WARNING)  # At absl's default level, JAX and Orbax log much.
        configure_process()
        try:
            main()
        except (zoo.InputError, OSError) as error:
            print(error, file=sys.stderr)
            sys.exit(2)

    def parse(arguments: list[str]) -> list[str]:
        try:
            if stray := flags.FLAGS(arguments)[1:]:
                raise flags.Error(f"{stray[0]} is no flag")
        except flags.Error as error:
            print(f"{str(error).rstrip('.')}: see --help", file=sys.stderr)
            sys.exit(2)
        return arguments[:1]

    app.run(guarded, flags_parser=parse)


def check_parts(parts: list[str], known: tuple[str, ...], kind: str = "part") -> None:
    """Raises an `InputError` if one of `parts` is not among the `known` ones."""
    if unknown := set(parts) - set(known):
        raise zoo.InputError(
            f"there is no {kind} {unknown.pop()!r}: choose from {', '.join(known)}"
        )


def find_folder(root: Path, marker: str, subfolders: list[str]) -> Path | None:
    """Returns `root`, or the first of its `subfolders`, that holds `marker`, or else None."""
    candidates = [root, *(root / name for name in subfolders)]
    return next((folder for folder in candidates if (folder / marker).exists()), None)


def find_skab(root: Path) -> Path | None:
    """Returns SKAB's data folder, given itself or its parent."""
    return find_folder(root, "valve1", ["skab", "data"])


def save_table(out: Path, name: str, table: pd.DataFrame) -> None:
    """Writes a table to `name`.csv in the folder `out`, and prints it."""
    out.mkdir(parents=True, exist_ok=True)
    table.to_csv(out / f"{name}.csv", index=False)
    text = table.to_string(index=False, float_format="{:.4g}".format)
    print(f"\n{name.replace('_', ' ')}\n{text}", flush=True)


@contextlib.contextmanager
def save_figure(
    path: Path, rows: int = 1, columns: int = 1, sharex: bool = False, sharey: bool = False
) -> Iterator[np.ndarray]:
    """Yields a flat array of matplotlib axes, and saves their figure when the block ends."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(11, 3.2 * rows), layout="constrained")
    yield canvas.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey).ravel()
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=110)
