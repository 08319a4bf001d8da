"""Renders a list of sections as one HTML file that works offline."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jinja2
from markupsafe import Markup

from zoo.report import formats, pictures

if TYPE_CHECKING:
    from bokeh.models import Plot

Context = dict[str, object]
"""Values by name, for a template to show."""


@dataclasses.dataclass(frozen=True)
class Section:
    """A titled part of a page.

    Attributes:
      title: The heading, as plain text.
      body: The rendered HTML.
      figures: Bokeh figures. Each is drawn where the template called `plot(figure)`, or else after
        the body. Keep users' names out of them: Bokeh reads `$$x$$` as TeX and tooltips as HTML.
    """

    title: str
    body: Markup
    figures: tuple["Plot", ...] = ()


def render_section(
    title: str, template: str, /, figures: Sequence["Plot"] = (), **context: object
) -> Section:
    """Renders a Jinja2 template as a section.

    Templates can call `plot(figure)` and `draw_colour_bar()`. Their filters `number`, `percent`,
    `thousands`, `counted` and `minutes` are the functions of `zoo.report.formats`.

    Args:
      title: The section's heading.
      template: The name of a file in `zoo/report/templates/`.
      figures: The section's Bokeh figures. The template sees them as `figures`.
      **context: The template's variables. Every value that is not `Markup` is escaped.

    Returns:
      The section, for `render_page`.

    Raises:
      jinja2.UndefinedError: If the template uses a variable that `context` lacks.

    Example:
      >>> render_section("Verdict", "no_rows.html").body.striptags()
      'No verdict: there were no rows.'
    """
    body = _load_templates().get_template(template).render(figures=figures, **context)
    return Section(title, Markup(body), tuple(figures))


def render_page(title: str, sections: Sequence[Section], subtitle: str = "") -> str:
    """Renders a whole page, which needs no other file and no network.

    Args:
      title: The page's title and first heading, as plain text.
      sections: Its sections, from top to bottom.
      subtitle: A line of plain text below the heading.

    Returns:
      The HTML, to be written as UTF-8. It includes BokehJS only if a section has figures.
    """
    figures = [figure for section in sections for figure in section.figures]
    scripts, elements = _embed_figures(figures) if figures else (Markup(), {})
    bodies = [(section.title, _place_figures(section, elements)) for section in sections]
    page = _load_templates().get_template("page.html")
    return page.render(title=title, subtitle=subtitle, sections=bodies, scripts=scripts)


def _embed_figures(figures: Sequence["Plot"]) -> tuple[Markup, dict[str, Markup]]:
    """Returns the scripts that draw the figures, and the element that each is drawn in."""
    # Bokeh takes a second to import, which a page without figures need not pay.
    from bokeh.embed import components
    from bokeh.resources import Resources

    # All figures go into one Bokeh document, so that they can share a range.
    script, elements = components(list(figures))
    core = Resources(mode="inline", components=["bokeh"], log_level="warn").render_js()
    by_id = {str(f.id): Markup(element) for f, element in zip(figures, elements, strict=True)}
    return Markup(core + script), by_id


def _make_placeholder(figure: "Plot") -> Markup:
    return Markup('<div data-figure="{}"></div>').format(figure.id)


def _place_figures(section: Section, elements: dict[str, Markup]) -> Markup:
    body = section.body
    for figure in section.figures:
        placeholder, element = _make_placeholder(figure), elements[str(figure.id)]
        body = body.replace(placeholder, element) if placeholder in body else body + element
    return body


@functools.cache
def _load_templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("zoo.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals.update(plot=_make_placeholder, draw_colour_bar=pictures.draw_colour_bar)
    templates.filters.update(
        counted=formats.format_count,
        minutes=formats.format_minutes,
        number=formats.format_number,
        percent=formats.format_percent,
        thousands=formats.format_thousands,
    )
    return templates
