"""Helpers for defining flags, and the flags for the seed and for output folders."""

from pathlib import Path

from absl import flags

from zoo import saving
from zoo.errors import InputError
from zoo.readers.tables.sources import describe_source

Source = str | list[str]
"""A verb's positional argument: one path or address, or several paths."""


def define_strings(values: flags.FlagValues, **helps: str) -> None:
    """Defines a string flag with no default for each keyword, whose value is its help text."""
    for name, text in helps.items():
        flags.DEFINE_string(name, None, text, flag_values=values)


def define_repeated(values: flags.FlagValues, **helps: str) -> None:
    """Like `define_strings`, for flags that may be given several times. The value is a list."""
    for name, text in helps.items():
        flags.DEFINE_multi_string(name, [], f"{text} Can be repeated.", flag_values=values)


def define_seed(values: flags.FlagValues) -> None:
    """Defines --seed."""
    text = "The seed of all random choices. The same seed gives the same results."
    flags.DEFINE_integer("seed", 0, text, 0, 2**31 - 1, flag_values=values)


def define_out(values: flags.FlagValues) -> None:
    """Defines --out."""
    define_strings(values, out="The folder to write the results to. Required.")


def define_outputs(values: flags.FlagValues) -> None:
    """Defines --out and --report."""
    define_out(values)
    flags.DEFINE_bool("report", True, "Whether to write report.html.", flag_values=values)


def require_folder(values: flags.FlagValues, name: str) -> Path:
    """Returns the folder that the flag `name` gives. The folder need not exist yet.

    Raises:
      flags.Error: The flag was not given.
      InputError: The path, or one of its parents, is a file.
    """
    if not values[name].value:
        raise flags.Error(f"--{name}=DIR is required")
    folder = Path(str(values[name].value))
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"--{name}={folder}: {existing} is a file; give a folder")
    return folder


def check_model_folder(values: flags.FlagValues, out: Path) -> Path | None:
    """Returns the folder of an optional --model, or None without the flag.

    Raises:
      InputError: A model cannot be saved there, or `out` would lie inside a new model.
    """
    if not values.model:
        return None
    folder = require_folder(values, "model")
    saving.check_target(folder)
    if not saving.holds_model(folder) and out.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"--out={out} lies in --model={folder}: give it its own folder")
    return folder


def make_report_title(values: flags.FlagValues, source: Source) -> str | None:
    """Returns the title of the report on these files, or None with --noreport.

    Raises:
      InputError: One of the files is the scores.csv that this run would overwrite.
    """
    scores = (require_folder(values, "out") / "scores.csv").resolve()
    paths = [source] if isinstance(source, str) else source
    for path in paths:
        if Path(path).resolve() == scores:
            raise InputError(f"{path} would be overwritten by its scores: give another --out")
    return describe_source([Path(path).name or path for path in paths]) if values.report else None
