"""Makes the API reference show the doctest under a docstring's `Example:` as code."""

import re

import griffe


class ExampleSections(griffe.Extension):
    """Renames `Example:` to `Examples:`, the only heading under which Griffe expects a doctest."""

    def on_object(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
