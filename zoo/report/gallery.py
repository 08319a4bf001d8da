"""The report on images of PV modules: verdict, gallery, metrics and unreadable files."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import UInt8

from zoo.data.image_set import ImageSet
from zoo.report import pictures, sections
from zoo.report.page import Context, Section, render_section
from zoo.utils.files import JsonDict

MAX_CARDS = 120
"""The gallery shows at most this many modules."""

_MAX_EXAMPLES = 3
# This many modules that only just passed follow the flagged ones, to show where the line is.
_NORMAL_CARDS = 12
_DECISIONS = ("anomalous", "review", "normal", "learning")
_TEXT_COLUMNS = ("path", "class", "group", "site", "likely_class")
_MISTAKES = {("anomalous", 0): "false alarm", ("normal", 1): "missed"}

_FindSimilar = Callable[[np.ndarray], tuple[UInt8[np.ndarray, "n m height width"], np.ndarray]]


def render_gallery(
    data: ImageSet,
    table: pd.DataFrame,
    metrics: JsonDict | None = None,
    find_similar: _FindSimilar | None = None,
) -> list[Section]:
    """Renders scored images of modules, in a size that does not grow with their number.

    Args:
      data: The images.
      table: Their rows of scores.csv. If it has `view_score`, the views of one `group` were
        scored together, and share a card.
      metrics: The result of `LabelMetrics`, if the images have labels.
      find_similar: Takes `n` positions in `data`. Returns thumbnails of the `m` nearest labelled
        examples of each, and their classes, `[n, m]`. It is called at most once.

    Returns:
      The verdict, and then the gallery, the metrics and the unreadable images where there are any.

    Raises:
      ValueError: If `data` and `table` differ in length.
    """
    sections.check_lengths(data, table, "images")
    if not len(data):
        return [sections.render_no_rows()]
    modules = rank_modules(table)
    has_repeats = modules[modules["group"] != ""].duplicated(["site", "group"]).any()
    noun = "image" if has_repeats else "module"
    result = [_render_verdict(data, modules, noun)]
    if data.readable.any():
        result.append(_render_cards(data, modules, find_similar, noun))
    images = pd.DataFrame({"path": data.paths, "problem": data.problems})
    return result + sections.render_metrics(metrics) + sections.render_unreadable(images)


def rank_modules(table: pd.DataFrame) -> pd.DataFrame:
    """Ranks modules by score, the highest first. Ties keep their order, and NaN comes last.

    Args:
      table: One row of scores.csv per image. If it has `view_score`, the images of one `site` and
        `group` are views of one module. Otherwise each image is a module.

    Returns:
      The row of each module's worst view, with its `position` in `table`, the module's `rank` from
      1 and its number of scored `views`. Text columns that `table` lacks are filled with "".
    """
    rows = table.reset_index(drop=True)
    texts = {n: rows[n].astype("string").fillna("") if n in rows else "" for n in _TEXT_COLUMNS}
    rows = rows.assign(**texts, position=rows.index, views=rows["score"].notna().astype(int))
    if "view_score" in rows:
        numbers = rows.groupby(["site", "group"]).ngroup()
        module = np.where(rows["group"] == "", -1 - rows.index, numbers)
        rows["views"] = rows["views"].groupby(module).transform("sum")
        worst_first = rows.sort_values(["score", "view_score"], ascending=False).index
        rows = rows.loc[worst_first[~pd.Index(module[worst_first]).duplicated()]].sort_index()
    rows = rows.sort_values("score", ascending=False, kind="stable", ignore_index=True)
    return rows.assign(rank=rows.index + 1)


def _render_verdict(data: ImageSet, modules: pd.DataFrame, noun: str) -> Section:
    decisions = pd.DataFrame({name: modules["decision"] == name for name in _DECISIONS})
    likely = modules["likely_class"][decisions["anomalous"]]
    sites = decisions.assign(total=decisions.sum(axis=1)).groupby(modules["site"]).sum()
    return render_section(
        "Verdict",
        "gallery_verdict.html",
        noun=noun,
        total=len(modules),
        counts=decisions.sum().to_dict(),
        images=len(data),
        unreadable=int((~data.readable).sum()),
        likely=list(likely.value_counts().items()) if (likely != "").any() else [],
        sites=sites.sort_values("anomalous", ascending=False, kind="stable"),
    )


def _render_cards(
    data: ImageSet, modules: pd.DataFrame, find_similar: _FindSimilar | None, noun: str
) -> Section:
    readable = modules[data.readable[modules["position"]]]
    flagged = np.flatnonzero(readable["decision"] != "normal")
    shown = readable.head(min(MAX_CARDS, flagged.max(initial=-1) + 1 + _NORMAL_CARDS))
    cards = [_describe_module(data, row) for _, row in shown.iterrows()]
    if find_similar:
        thumbnails, classes = find_similar(shown["position"].to_numpy(copy=True))
        for card, images, names in zip(cards, thumbnails, classes, strict=True):
            nearest = zip(images[:_MAX_EXAMPLES], names, strict=False)
            card["examples"] = [(pictures.picture(image, 0, 255), name) for image, name in nearest]
    return render_section(
        "Worst first",
        "gallery.html",
        cards=cards,
        noun=noun,
        total=len(modules),
        flagged_not_shown=modules["decision"].drop(shown.index).isin(["anomalous", "review"]).sum(),
        unit=data.unit,
    )


def _describe_module(data: ImageSet, row: pd.Series) -> Context:
    image = data.pixels.image(int(data.indices[row["position"]]))
    label = -1 if pd.isna(row.get("label")) else int(row["label"])
    return row.to_dict() | {
        "picture": pictures.picture(image),
        "aspect": round(float(np.clip(image.shape[1] / image.shape[0], 0.4, 2.5)), 3),
        "range": pictures.find_finite_range(image),
        "time": "" if pd.isna(row.get("time")) else str(row["time"]),
        "truth": row["class"] or {0: "normal", 1: "faulty"}.get(label, ""),
        "mistake": _MISTAKES.get((row["decision"], label), ""),
        "examples": [],
    }
