import re
import shutil
import types

import numpy as np
import pandas as pd
import pytest

from zoo.data.image_set import ImageSet
from zoo.metrics import compute_metrics
from zoo.report.gallery import MAX_CARDS, rank_modules, render_gallery
from zoo.report.page import render_page
from zoo.report.sections import MAX_LISTED


def make_scored_images(scores, **columns):
    """Image i is stored at 100 + i, and its values run from there to 1,000 above."""
    scores = np.asarray(scores, float)
    paths = [f"{i}.png" for i in range(len(scores))]
    decision = np.select([scores > 0.6, scores < 0.4], ["anomalous", "normal"], "review")
    table = pd.DataFrame({"path": paths, "score": scores, "decision": decision, **columns})
    pixels = types.SimpleNamespace(image=lambda i: i + np.linspace(0, 1000, 960).reshape(40, 24))
    problems = np.where(np.isnan(scores), "cut short", "")
    data = ImageSet(pixels, 100 + np.arange(len(table)), table["path"].to_numpy(), problems)
    return data, table.set_axis(table.index + 7)


def get_text(section):
    return section.body.striptags()


def get_card_names(section):
    return re.findall(r"</span>\s*<bdi>(.*?)</bdi>", section.body)


def make_find_similar(name, calls):
    def similar(positions):
        calls.append(positions.tolist())
        names = [[f"{name}{position}"] * 5 for position in positions]
        return np.zeros((len(positions), 5, 8, 8), np.uint8), np.array(names)

    return similar


def test_verdict_counts_and_cards_run_worst_first_beside_their_examples():
    calls = []
    data, table = make_scored_images(
        [0.1, 0.7, np.nan, 0.9, 0.5],
        label=[1, 0, 0, 1, np.nan],
        likely_class=["", "Cell", "", "Cell", "Diode"],
    )
    verdict, gallery, unreadable = render_gallery(data, table, None, make_find_similar("ex", calls))
    assert "2 modules to visit, and 2 for review. Passed as normal" in get_text(verdict)
    assert "no need for a look: 20.0%" in get_text(verdict)
    assert "Cell 2" in get_text(verdict) and "Diode" not in get_text(verdict)
    assert get_card_names(gallery) == ["3.png", "1.png", "4.png", "0.png"]
    assert calls == [[3, 1, 4, 0]]
    assert "Range 103 to 1,103 Labelled faulty ex3 ex3 ex3 2 1.png" in get_text(gallery)
    assert "normal false alarm ex1" in get_text(gallery) and "faulty missed ex0" in get_text(
        gallery
    )
    assert "2.png" in get_text(unreadable) and "cut short" in get_text(unreadable)


def test_views_judged_together_share_the_card_of_the_worst():
    data, table = make_scored_images(
        [np.nan, 0.1, 0.8, 0.8, 0.1, np.nan, np.nan, 0.2, 0.2],
        view_score=[np.nan, 0.3, 0.7, 0.9, 0.0, np.nan, np.nan, 0.2, 0.2],
        group=["a", "a", "b", "b", "a", "c", "c", "", None],
    )
    modules = rank_modules(table)
    assert modules["position"].tolist() == [3, 7, 8, 1, 5]
    assert modules["views"].tolist() == [2, 1, 1, 2, 0]
    verdict, gallery, _ = render_gallery(data, table, None, None)
    assert "1 module to visit, and 1 for review" in get_text(verdict)
    assert get_card_names(gallery) == ["b", "7.png", "8.png", "a"]
    assert "Worst of 2 views: 3.png" in get_text(gallery)

    verdict, gallery, _ = render_gallery(data, table.drop(columns="view_score"), None, None)
    assert "2 images to visit" in get_text(verdict) and len(get_card_names(gallery)) == 6


@pytest.mark.parametrize(
    ("scores", "phrase", "cards"),
    [
        ([], "there were no rows", 0),
        ([0.9], "1 module to visit.", 1),
        ([0.1] * 40, "No alarm in the 40 modules judged", 12),
        ([0.5] * 20, "No alarm, but 20 modules left for review", 20),
        ([np.nan], "1 module left for review", 0),
    ],
)
def test_verdict_on_unusual_surveys(scores, phrase, cards):
    sections = render_gallery(*make_scored_images(scores), None, None)
    assert phrase in get_text(sections[0])
    assert sum(len(get_card_names(section)) for section in sections) == cards


def test_learning_is_not_reported_as_healthy():
    verdict, _ = render_gallery(*make_scored_images([0.1], decision="learning"), None, None)
    assert "still learning" in get_text(verdict) and "Passed as normal" not in get_text(verdict)


def test_recall_is_listed_lowest_first():
    data, table = make_scored_images([0.9, 0.1], label=[1, 1])
    recalls = {"Cell": {"samples": 3, "recall": 1.0}, "Diode": {"samples": 4, "recall": 0.25}}
    section = render_gallery(data, table, compute_metrics(table) | {"recall_by_class": recalls})[2]
    assert "Diode 4 25.0% Cell 3 100.0%" in get_text(section) and "Recall50.0%" in get_text(section)


def test_page_stays_small_at_100_000_images():
    calls, names = [], np.arange(100_000).astype(str)
    scores = np.where(np.arange(100_000) < 500, np.nan, 0.9)
    data, table = make_scored_images(scores, site=names, likely_class=names)
    sections = render_gallery(data, table, None, make_find_similar("ex", calls))
    assert [len(call) for call in calls] == [MAX_CARDS]
    assert "leaves out 99,880 to visit or review. ranking.csv holds all" in get_text(sections[1])
    assert get_text(sections[2]).count("cut short") == MAX_LISTED
    assert len(render_page("Survey", sections)) < 600_000


def test_table_of_another_length_is_refused():
    data, table = make_scored_images([0.1, 0.2])
    with pytest.raises(ValueError, match="2 images but 1 rows"):
        render_gallery(data, table[:1], None, None)


def test_browser_shows_names_as_text_offline_and_on_a_phone(tmp_path, awkward_names):
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("no chromium on PATH")
    names = [*awkward_names, "long" * 60, awkward_names[1]]
    columns = dict.fromkeys(["path", "class", "group", "site", "likely_class"], names)
    data, table = make_scored_images([0.9] * 6 + [np.nan], label=1, **columns)
    recalls = {name: {"samples": 1, "recall": 1.0} for name in names}
    metrics = compute_metrics(table) | {"recall_by_class": recalls}
    sections = render_gallery(data, table, metrics, make_find_similar(names[1], []))
    path = tmp_path / "report.html"
    path.write_text(render_page("Survey", sections), encoding="utf-8")
    requests = []
    with playwright.sync_playwright() as driver:
        quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        browser = driver.chromium.launch(executable_path=chromium, args=quiet)
        tab = browser.new_page(viewport={"width": 360, "height": 800})
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(path.as_uri())
        for place in (".cards h3 bdi", ".cards strong", ".likely .name", ".sites .name"):
            assert sorted(tab.locator(place).all_inner_texts()) == sorted(names[:6])
        assert tab.locator(".recall .name").all_inner_texts() == names[:6]
        assert tab.inner_text(".unreadable .name") == names[1]
        assert tab.inner_text(".examples figcaption") == names[1] + "0"
        widths = tab.evaluate("[...document.images].map((image) => image.naturalWidth)")
        assert widths == [64] + [24, 8, 8, 8] * 6
        assert tab.evaluate("document.documentElement.scrollWidth") <= 360
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


def test_a_long_gallery_is_folded_after_its_worst_cards():
    gallery = render_gallery(*make_scored_images([0.9] * 30))[1]
    shown, folded = gallery.body.split("<details>")
    assert (shown.count("<li "), folded.count("<li ")) == (24, 6)
    assert "The next 6 modules" in folded
