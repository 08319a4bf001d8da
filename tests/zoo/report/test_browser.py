import shutil

import numpy as np
import pandas as pd
import pytest

_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
_RANGES = "Bokeh.documents[0].roots().map((plot) => [plot.x_range.start, plot.x_range.end])"


@pytest.fixture
def tab():
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("no chromium on PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=_QUIET)
        yield browser.new_page()
        browser.close()


def test_page_works_offline_shows_names_as_text_and_zooms(
    tab, tmp_path, scored, page, awkward_names
):
    values = np.random.default_rng(0).uniform(-1, 1, size=(2000, len(awkward_names)))
    values[1440:1500, 1] = 6
    path = tmp_path / "report.html"
    path.write_text(page(*scored(values, awkward_names), title=awkward_names[1]), encoding="utf-8")
    problems, requests = [], []
    tab.on("console", lambda line: line.type in ("error", "warning") and problems.append(line.text))
    tab.on("pageerror", lambda error: problems.append(error))
    tab.on("request", lambda request: requests.append(request.url))

    tab.goto(path.as_uri())
    tab.wait_for_selector("[data-ready]")
    tab.wait_for_function("() => Bokeh.documents[0].is_idle")
    assert tab.locator("[data-signal] bdi").all_inner_texts() == list(awkward_names)
    assert tab.inner_text("h1") == tab.inner_text(".finding bdi") == awkward_names[1]
    assert tab.inner_text(".findings .name").startswith(f"{awkward_names[1]} was frozen at 6")
    assert tab.locator("img").count() == 0

    whole = tab.evaluate(_RANGES)
    tab.click(".findings button")
    ((start, end),) = np.unique(tab.evaluate(_RANGES), axis=0)
    fault, hour = pd.Timestamp("2024-01-02").timestamp() * 1000, 3_600_000
    assert fault - hour < start < fault and fault + hour < end < fault + 2 * hour
    tab.click("text=Show all")
    np.testing.assert_allclose(tab.evaluate(_RANGES), whole, rtol=0, atol=1)

    box = tab.locator('[data-signal="1"]').bounding_box()
    tab.mouse.move(box["x"] + 300, box["y"] + 90)
    tab.mouse.down()
    tab.mouse.move(box["x"] + 500, box["y"] + 90, steps=4)
    tab.mouse.up()
    ((start, end),) = np.unique(tab.evaluate(_RANGES), axis=0)
    assert end - start < np.ptp(whole) / 3
    assert " to 2024-01-01" in tab.inner_text("output")

    tab.set_viewport_size({"width": 390, "height": 800})
    tab.wait_for_function("() => document.documentElement.scrollWidth <= 390")
    assert problems == []
    assert [url for url in requests if not url.startswith(("blob:", "data:"))] == [path.as_uri()]
