"""One offline HTML file from a list of sections."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

from zoo.report import formats

if TYPE_CHECKING:
    from bokeh.models import Plot


@dataclasses.dataclass(frozen=True)
class Section:
    """A titled part of a page.

    Attributes:
      title: Plain text.
      body: Rendered HTML.
      figures: Each is drawn where the template called `plot(figure)`, else after the body. Keep
        users' names out of them: Bokeh reads `$$x$$` as TeX and tooltips as HTML.
    """

    title: str
    body: Markup
    figures: tuple["Plot", ...] = ()


def render_section(
    title: str, template: str, /, figures: Sequence["Plot"] = (), **context: Any
) -> Section:
    """Renders a file of `templates/`, escaping every value of `context` that is not Markup."""
    body = _templates().get_template(template).render(figures=figures, **context)
    return Section(title, Markup(body), tuple(figures))


def render_page(title: str, sections: Sequence[Section], subtitle: str = "") -> str:
    """Returns a page that needs no other file and no network. Write it as UTF-8."""
    figures = [figure for section in sections for figure in section.figures]
    scripts, elements = _embed(figures) if figures else (Markup(), {})
    return (
        _templates()
        .get_template("page.html")
        .render(
            title=title,
            subtitle=subtitle,
            sections=[(section.title, _place_figures(section, elements)) for section in sections],
            scripts=scripts,
        )
    )


def _embed(figures: Sequence["Plot"]) -> tuple[Markup, dict[str, Markup]]:
    """Returns the scripts that draw the figures, and the element that each is drawn in."""
    # Bokeh takes a second to import, which a page without figures need not pay.
    from bokeh.embed import components
    from bokeh.resources import Resources

    # One document for all, so that figures can share a range.
    script, elements = components(list(figures))
    core = Resources(mode="inline", components=["bokeh"], log_level="warn").render_js()
    by_id = {str(f.id): Markup(element) for f, element in zip(figures, elements, strict=True)}
    return Markup(core + script), by_id


def _placeholder(figure: "Plot") -> Markup:
    return Markup('<div data-figure="{}"></div>').format(figure.id)


def _place_figures(section: Section, elements: dict[str, Markup]) -> Markup:
    body = section.body
    for figure in section.figures:
        placeholder, element = _placeholder(figure), elements[str(figure.id)]
        body = body.replace(placeholder, element) if placeholder in body else body + element
    return body


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("zoo.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals["plot"] = _placeholder
    templates.filters.update(
        counted=formats.counted,
        minutes=formats.minutes,
        number=formats.number,
        percent=formats.percent,
        thousands=formats.thousands,
    )
    return templates
