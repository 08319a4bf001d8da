"""What the papers' runners and the benchmarks share: flags, tables and plots."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from absl import app, flags, logging

import zoo
from zoo.cli.process import configure_process


def define_flags(name: str, data_help: str, required: bool = True) -> None:
    flags.DEFINE_string("data", None, data_help, required=required, **_of_the_program())
    flags.DEFINE_string("out", f"out/{name}", "For tables and plots.", **_of_the_program())


def define_size_and_seed() -> None:
    sizes = ["quick", "full"]
    flags.DEFINE_enum("size", "full", sizes, "quick only shows that it runs.", **_of_the_program())
    flags.DEFINE_integer("seed", 0, "For all that is random.", 0, **_of_the_program())


def _of_the_program() -> dict[str, Any]:
    """--help lists only the flags of the main module."""
    return {"module_name": sys.argv[0]}


def run(main: Callable[[], None]) -> None:
    """Parses the flags and runs `main`. A user's mistake exits 2 with one line."""

    def guarded(_: list[str]) -> None:
        logging.set_verbosity(logging.WARNING)  # at absl's level, JAX and Orbax chatter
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
    if unknown := set(parts) - set(known):
        raise zoo.InputError(
            f"there is no {kind} {unknown.pop()!r}: choose from {', '.join(known)}"
        )


def find_folder(root: Path, marker: str, subfolders: list[str]) -> Path | None:
    """`root`, or the one of its `subfolders`, that holds `marker`."""
    candidates = [root, *(root / name for name in subfolders)]
    return next((folder for folder in candidates if (folder / marker).exists()), None)


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(index=False, float_format='{:.4g}'.format)}", flush=True)


def save_table(out: Path, name: str, table: pd.DataFrame) -> None:
    out.mkdir(parents=True, exist_ok=True)
    table.to_csv(out / f"{name}.csv", index=False)
    show(name.replace("_", " "), table)


@contextlib.contextmanager
def save_figure(path: Path, rows: int = 1, columns: int = 1, **sharing: Any) -> Iterator[Any]:
    """Axes, in a flat array, that are saved to `path` when the block ends."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(11, 3.2 * rows), layout="constrained")
    yield canvas.subplots(rows, columns, squeeze=False, **sharing).ravel()
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=110)
