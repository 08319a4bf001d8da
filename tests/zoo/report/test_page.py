from bokeh.plotting import figure
from markupsafe import Markup

from zoo.report.page import Section, render_page


def test_page_without_figures_has_no_script_and_escapes_titles():
    page = render_page("<b>", [Section("<i>", Markup("<p>body</p>"))], subtitle="{{7*7}}")
    assert "<script" not in page
    for part in "<h1>&lt;b&gt;</h1>", "<h2>&lt;i&gt;</h2>", "<p>body</p>", "{{7*7}}":
        assert part in page


def test_unplaced_figure_follows_the_body_on_every_rendering():
    plot = figure()
    plot.line([0, 1], [0, 1])
    section = Section("Plot", Markup("<p>body</p>"), (plot,))
    for _ in range(2):
        page = render_page("Report", [section])
        assert page.index("<p>body</p>") < page.index(f'data-root-id="{plot.id}"')
        assert len(page) < 2e6
