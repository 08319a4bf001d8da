"""Flags and steps that several verbs have in common."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from absl import flags
from tqdm import tqdm

import zoo
from zoo import api, saving
from zoo.cli.console import print_status
from zoo.data.signal_preprocessing import Limits
from zoo.data.signals.overrides import apply_overrides
from zoo.inference import Stream
from zoo.readers.events import Events
from zoo.readers.images import holds_images
from zoo.readers.tables import TableChunks, TableOptions, open_table
from zoo.readers.tables.sources import describe_source
from zoo.report.outputs import RunSummary, write_outputs
from zoo.settings import split_assignments

Source = str | list[str]


def define_reading(values: flags.FlagValues, columns: bool = True) -> None:
    shared: dict[str, Any] = {"default": None, "flag_values": values}
    if columns:
        flags.DEFINE_list("signals", help="Read only these columns, with commas between.", **shared)
        flags.DEFINE_list("ignore", help="Leave these columns out.", **shared)
        flags.DEFINE_string("tag_column", help="The column that names each row's signal.", **shared)
        flags.DEFINE_string("asset_column", help="The column naming each row's asset.", **shared)
        flags.DEFINE_list("good_quality", help="The quality codes of good samples.", **shared)
        flags.DEFINE_list("missing", help="Numbers that mean no reading, as -9999.", **shared)
        flags.DEFINE_string("unit", help="What 16-bit or float pixels mean: celsius.", **shared)
    flags.DEFINE_string("time_column", help="The column that holds the time.", **shared)
    flags.DEFINE_string("label_column", help="The column that holds ground truth.", **shared)
    flags.DEFINE_string("timezone", help="Of times with no offset, as Europe/Berlin.", **shared)
    flags.DEFINE_bool("dayfirst", help="Whether 01/02/2024 is the first of February.", **shared)
    flags.DEFINE_string("decimal", help="The decimal mark, . or ,", **shared)
    flags.DEFINE_string("encoding", help="The text encoding, such as cp1252.", **shared)
    flags.DEFINE_string("sheet", help="The sheet of a workbook.", **shared)


def reading_options(values: flags.FlagValues) -> TableOptions:
    given = {
        field.name: getattr(values, field.name, None) for field in dataclasses.fields(TableOptions)
    }
    options: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in given.items()
        if value is not None
    }
    return TableOptions(**options)


def read_whole(values: flags.FlagValues, source: Source) -> Any:
    others = {name: getattr(values, name, None) for name in ("unit", "kind", "step")}
    return zoo.read(source, **others, **vars(reading_options(values)))


def define_kinds(values: flags.FlagValues) -> None:
    """Defines the flags that overrule what is recognised of a signal."""
    text = "A signal's kind, as NAME=counter, angle, state, computed or analog. Repeats."
    flags.DEFINE_multi_string("kind", [], text, flag_values=values)
    text = "A signal's resolution, as NAME=0.5. Repeats."
    flags.DEFINE_multi_string("step", [], text, flag_values=values)


def apply_kinds(values: flags.FlagValues, data: Any) -> Any:
    """Returns `data` with the kinds and steps of the flags."""
    kinds, steps = getattr(values, "kind", None), getattr(values, "step", None)
    if not (kinds or steps):
        return data
    if not isinstance(data, zoo.SignalTable):
        raise flags.Error("--kind and --step are for signals, and these are images")
    return apply_overrides(data, kinds, steps)


@contextlib.contextmanager
def opened(values: flags.FlagValues, source: Source) -> Iterator[tuple[Any, Iterator[Any]]]:
    """The first chunk of `source`, and all its chunks under a progress bar."""
    if holds_images(source, reading_options(values)):
        images = read_whole(values, source)
        yield images, iter([images])
        return
    if values.unit:
        raise flags.Error("--unit is for images, and this is a table of signals")
    with open_table(source, reading_options(values)) as table:
        yield next(iter(table)), counted(table)


def counted(table: TableChunks) -> Iterator[Any]:
    with tqdm(total=table.rows, unit=" rows", unit_scale=True, disable=None, leave=False) as bar:
        for chunk in table:
            yield chunk
            bar.update(len(chunk))


def define_seed(values: flags.FlagValues) -> None:
    flags.DEFINE_integer("seed", 0, "For all that is random.", 0, 2**31 - 1, flag_values=values)


def define_out(values: flags.FlagValues) -> None:
    flags.DEFINE_string("out", None, "The folder to write to.", flag_values=values)


def define_outputs(values: flags.FlagValues) -> None:
    define_out(values)
    flags.DEFINE_bool("report", True, "Write report.html.", flag_values=values)


def define_detector(values: flags.FlagValues) -> None:
    names = ", ".join(zoo.detector_names())
    flags.DEFINE_string("detector", "aid", f"One of {names}.", flag_values=values)
    flags.DEFINE_string("preset", "default", "default, or paper as published.", flag_values=values)
    flags.DEFINE_multi_string("set", [], "A setting, as window=7d. Repeats.", flag_values=values)
    flags.DEFINE_multi_string(
        "limit",
        [],
        "A signal's physical limits, as NAME=LOW:HIGH; a side may be empty. Repeats.",
        flag_values=values,
    )
    define_kinds(values)
    define_seed(values)


def require_folder(values: flags.FlagValues, name: str) -> Path:
    """The value of a flag that must be given, and must not name a file."""
    if not values[name].value:
        raise flags.Error(f"--{name}=DIR is required")
    folder = Path(str(values[name].value))
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise zoo.InputError(f"--{name}={folder}: {existing} is a file; give a folder")
    return folder


def model_folder(values: flags.FlagValues, out: Path) -> Path | None:
    """Returns the folder of an optional --model, once it is clear that a model may go there."""
    if not values.model:
        return None
    folder = require_folder(values, "model")
    saving.check_target(folder)
    if not saving.holds_model(folder) and out.resolve().is_relative_to(folder.resolve()):
        raise zoo.InputError(f"--out={out} lies in --model={folder}: give it its own folder")
    return folder


def chosen_detector(values: flags.FlagValues) -> zoo.Detector:
    return zoo.make_detector(values.detector, values.preset, split_assignments(values.set))


def chosen_limits(values: flags.FlagValues) -> Limits:
    limits = {}
    for text in values.limit:
        name, _, sides = text.rpartition("=")
        try:
            low, high = (float(side) if side.strip() else None for side in sides.split(":"))
        except ValueError:
            raise flags.Error(f"--limit={text} is not NAME=LOW:HIGH") from None
        limits[name] = (low, high)
    return limits


def new_model(
    values: flags.FlagValues, detector: zoo.Detector, first: Any, look_ahead: bool = True
) -> zoo.Model:
    if values.asset_column and getattr(first, "assets", None) is not None:
        first = dataclasses.replace(first, asset_column=first.asset_column or values.asset_column)
    first, limits = apply_kinds(values, first), chosen_limits(values)
    return api.start(detector, first, seed=values.seed, limits=limits, look_ahead=look_ahead)


def read_as_for(values: flags.FlagValues, model: zoo.Model) -> None:
    """A fleet's model remembers --asset_column."""
    values["asset_column"].value = values.asset_column or model.asset_column


def judge(
    values: flags.FlagValues,
    source: Source,
    stream: Stream,
    chunks: Iterator[Any],
    events: Events | None = None,
) -> None:
    """Fills --out, and sums it up on stderr."""
    out, title = require_folder(values, "out"), title_of(values, source)
    sum_up(values, write_outputs(stream, chunks, out, title if values.report else None, events))


def title_of(values: flags.FlagValues, source: Source) -> str:
    """Also refuses a source that --out would overwrite."""
    out = require_folder(values, "out")
    paths = [source] if isinstance(source, str) else source
    for path in paths:
        if Path(path).resolve() == (out / "scores.csv").resolve():
            raise zoo.InputError(f"{path} would be overwritten by its scores: give another --out")
    return describe_source([Path(path).name or path for path in paths])


def sum_up(values: flags.FlagValues, outcome: RunSummary) -> None:
    out = require_folder(values, "out")
    counts = ", ".join(f"{count:,} {name}" for name, count in outcome.decisions.items())
    print_status(f"{counts}: see {out / ('report.html' if values.report else 'scores.csv')}")
    for line in outcome.format_top_findings():
        print_status(line)
    if list(outcome.decisions) == ["learning"]:
        print_status("nothing was judged: the data ended while the detector was still learning")
