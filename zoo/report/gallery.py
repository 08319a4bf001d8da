"""The report on a set of module images: verdict, gallery, metrics, unreadable files."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int, UInt8

from zoo.data.image_set import ImageSet
from zoo.report import pictures
from zoo.report.page import Section, render_section

MAX_CARDS = 120
MAX_EXAMPLES = 3
MAX_LISTED = 50
_MAX_COUNTED = 12
_UNFOLDED_CARDS = 24
# The modules that only just passed show a reader where the line was drawn.
_NORMAL_CARDS = 12
_DECISIONS = ("anomalous", "review", "normal", "learning")
_NAMES = ("path", "class", "group", "site", "likely_class")

# Positions in the data -> thumbnails of the nearest labelled examples, and their classes [n, m].
Similar = Callable[
    [Int[np.ndarray, " n"]], tuple[UInt8[np.ndarray, "n m height width"], np.ndarray]
]


def gallery_sections(
    data: ImageSet,
    table: pd.DataFrame,
    metrics: Mapping[str, Any] | None = None,
    similar: Similar | None = None,
) -> list[Section]:
    """Renders scored images. The verdict comes first, and the size does not grow with the data.

    Args:
      data: The images.
      table: A row for each image, with the columns of scores.csv. If it has `view_score`, the
        views of one `group` were judged together and share a card.
      metrics: As metrics.json.
      similar: Called at most once, for the images shown.
    """
    if len(data) != len(table):
        raise ValueError(f"Got {len(data)} images but {len(table)} rows of scores.")
    if not len(data):
        return [render_section("Verdict", "no_rows.html")]
    modules = rank_modules(table)
    has_views = modules[modules["group"] != ""].duplicated(["site", "group"]).any()
    noun = "image" if has_views else "module"
    sections = [_verdict(data, modules, noun)]
    if data.readable.any():
        sections.append(_gallery(data, modules, similar, noun))
    if metrics is not None:
        sections.append(against_labels(metrics))
    if not data.readable.all():
        sections.append(
            unreadable_section(data.paths[~data.readable], data.problems[~data.readable])
        )
    return sections


def rank_modules(table: pd.DataFrame) -> pd.DataFrame:
    """One row a module, highest score first; ties keep their order and unscored rows come last.

    Each is the row of the module's worst view, with its `position` in `table`, the module's `rank`
    from 1 and its number of scored `views`. Names that are not given are "".
    """
    rows = table.reset_index(drop=True)
    names = {n: rows[n].astype("string").fillna("") if n in rows else "" for n in _NAMES}
    rows = rows.assign(**names, position=rows.index, views=rows["score"].notna().astype(int))
    if "view_score" in rows:
        numbers = rows.groupby(["site", "group"]).ngroup()
        module = np.where(rows["group"] == "", -1 - rows.index, numbers)
        rows["views"] = rows["views"].groupby(module).transform("sum")
        worst_first = rows.sort_values(["score", "view_score"], ascending=False).index
        rows = rows.loc[worst_first[~pd.Index(module[worst_first]).duplicated()]].sort_index()
    rows = rows.sort_values("score", ascending=False, kind="stable", ignore_index=True)
    return rows.assign(rank=rows.index + 1)


def _verdict(data: ImageSet, modules: pd.DataFrame, noun: str) -> Section:
    decided = pd.DataFrame({name: modules["decision"] == name for name in _DECISIONS})
    likely = modules["likely_class"][decided["anomalous"]]
    sites = decided.groupby(modules["site"]).sum()
    sites = sites.assign(total=sites.sum(axis=1))
    sites = sites.sort_values("anomalous", ascending=False, kind="stable")
    return render_section(
        "Verdict",
        "gallery_verdict.html",
        noun=noun,
        total=len(modules),
        counts=decided.sum().to_dict(),
        images=len(data),
        unreadable=int((~data.readable).sum()),
        likely=list(likely.value_counts().items()) if (likely != "").any() else [],
        sites=sites.head(_MAX_COUNTED).reset_index().to_dict("records"),
        site_count=len(sites),
        most=_MAX_COUNTED,
    )


def _gallery(data: ImageSet, modules: pd.DataFrame, similar: Similar | None, noun: str) -> Section:
    viewable = modules[data.readable[modules["position"]]]
    flagged = np.flatnonzero(viewable["decision"] != "normal")
    shown = viewable.head(min(MAX_CARDS, flagged.max(initial=-1) + 1 + _NORMAL_CARDS))
    not_shown = modules["decision"].drop(shown.index)
    examples = _examples(shown["position"].to_numpy(copy=True), similar)
    return render_section(
        "Worst first",
        "gallery.html",
        cards=[
            _card(data, row, nearest)
            for row, nearest in zip(shown.to_dict("records"), examples, strict=True)
        ],
        noun=noun,
        total=len(modules),
        flagged_not_shown=int(not_shown.isin(["anomalous", "review"]).sum()),
        unfolded=_UNFOLDED_CARDS,
        has_examples=any(examples),
        unit=data.unit,
        colour_bar=pictures.colour_bar(),
    )


def _examples(
    positions: Int[np.ndarray, " n"], similar: Similar | None
) -> list[list[tuple[str, str]]]:
    """For each position, the picture and the class of its nearest labelled examples."""
    if similar is None:
        return [[] for _ in positions]
    thumbnails, classes = (np.asarray(part)[:, :MAX_EXAMPLES] for part in similar(positions))
    return [
        [(pictures.picture(image, 0, 255), str(name)) for image, name in zip(*pair, strict=True)]
        for pair in zip(thumbnails, classes, strict=True)
    ]


def _card(data: ImageSet, row: dict[Any, Any], examples: list[tuple[str, str]]) -> dict[str, Any]:
    image = data.pixels.image(int(data.indices[row["position"]]))
    label = None if pd.isna(row.get("label")) else int(row["label"])
    low, high = pictures.value_range(image)
    mistakes = {("anomalous", 0): "false alarm", ("normal", 1): "missed"}
    return row | {
        "picture": pictures.picture(image),
        "aspect": round(float(np.clip(image.shape[1] / image.shape[0], 0.4, 2.5)), 3),
        "low": low,
        "high": high,
        "time": "" if pd.isna(row.get("time")) else str(row["time"]),
        "truth": row["class"] or {None: "", 0: "normal", 1: "faulty"}[label],
        "mistake": "" if label is None else mistakes.get((row["decision"], label), ""),
        "examples": examples,
    }


def against_labels(metrics: Mapping[str, Any]) -> Section:
    classes = [
        {"name": name, **figures}
        for name, figures in (metrics.get("recall_by_class") or {}).items()
        if not pd.isna(figures["recall"])
    ]
    classes.sort(key=lambda figures: figures["recall"])
    return render_section(
        "Against the labels",
        "gallery_metrics.html",
        metrics=metrics,
        classes=classes[:MAX_LISTED],
        class_count=len(classes),
    )


def unreadable_section(paths: np.ndarray, problems: np.ndarray) -> Section:
    listed = list(zip(paths[:MAX_LISTED], problems[:MAX_LISTED], strict=True))
    return render_section("Unreadable images", "unreadable.html", listed=listed, count=len(paths))
