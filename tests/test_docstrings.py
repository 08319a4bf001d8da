"""Every public name is documented, and every example in a docstring runs."""

import dataclasses
import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import zoo

ROOT = Path(__file__).parents[1]
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for package in ("kernels", "zoo")
    for path in (ROOT / package).rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


@pytest.mark.parametrize("name", zoo.__all__)
def test_a_public_name_describes_its_arguments_or_fields(name):
    thing = getattr(zoo, name)
    assert thing.__doc__ and not thing.__doc__.startswith(f"{name}(")
    if inspect.isfunction(thing):
        expected, text = inspect.signature(thing).parameters, thing.__doc__
    else:
        is_dataclass = dataclasses.is_dataclass(thing)
        fields = [field.name for field in dataclasses.fields(thing)] if is_dataclass else ()
        expected = getattr(thing, "_fields", fields)
        text = "\n".join(base.__doc__ or "" for base in thing.__mro__)
    missing = [key for key in expected if not re.search(rf"(?m)^ +\**{key}: ", text)]
    assert [key for key in missing if not key.startswith("_")] == []


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, quick_compiling):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted and not failed
