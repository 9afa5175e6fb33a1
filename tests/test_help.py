"""`help()` explains all that a plugin's author meets. It does not show a docstring under an attribute."""

import inspect
import pydoc
import re

import pytest

import sarflow.plugin

CLASSES = {
    name: value
    for name in sarflow.plugin.__all__
    if inspect.isclass(value := getattr(sarflow.plugin, name)) and value.__module__.startswith("sarflow")
}


def members(cls):
    for base in cls.__mro__:
        if base.__module__.startswith("sarflow"):
            yield from (*vars(base), *inspect.get_annotations(base))
            if inspect.isfunction(init := vars(base).get("__init__")):
                yield from (name for name in init.__code__.co_names if f"self.{name}" in inspect.getsource(base))


def unexplained(cls):
    """The public names, and the methods to write, with neither a docstring nor a line of the class's in `help`."""
    shown = re.sub(r"(?m)^ \|", "", pydoc.plain(pydoc.render_doc(cls)))
    missing = set()
    for name in members(cls):
        if name.startswith(("_", "model_")) and name not in getattr(cls, "__abstractmethods__", ()):
            continue
        value = inspect.getattr_static(cls, name, None)
        is_code = inspect.isroutine(value) or isinstance(value, property)
        own = is_code and not name.startswith("_") and inspect.getdoc(getattr(cls, name))
        entry = re.search(rf"(?m)^\s+(\w+, )*{name}(, \w+)*(: \w|: `|\(.*\) +\w)", inspect.getdoc(cls))
        if not ((own and own.splitlines()[0] in shown) or (entry and entry[0].strip() in shown)):
            missing.add(name)
    return sorted(missing)


@pytest.mark.parametrize("name", CLASSES)
def test_help_explains_every_public_attribute(name):
    assert unexplained(CLASSES[name]) == []
