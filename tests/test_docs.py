"""The Python blocks of each page run as written, in order, in an empty folder."""

import re
import sys
import textwrap
import types
from pathlib import Path

import pytest

from sarflow._core.plugins.registry import registry

ROOT = Path(__file__).parents[1]
_BLOCK = re.compile(r"^[ \t]*```python\b([^\n]*)\n(.*?)^[ \t]*```[ \t]*$", re.MULTILINE | re.DOTALL)


def blocks(page):
    """Each block to run, padded so that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2])
        for match in _BLOCK.finditer(text)
        if 'title="not run"' not in match[1]
    ]


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if blocks(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A page may register plugins.
    monkeypatch.setattr(registry(), "entries", registry().entries)
    # Dataclasses and pydantic look a class's module up by name.
    monkeypatch.setitem(sys.modules, "page", module := types.ModuleType("page"))
    for code in blocks(page):
        exec(compile(code, str(page), "exec"), vars(module))


def test_blocks_are_found_with_their_lines_and_skipped_when_marked(tmp_path):
    page = tmp_path / "page.md"
    page.write_text('```python title="not run"\na\n```\n```sh\nb\n```\n- item\n  ```python\n  c\n  ```\n')
    assert blocks(page) == ["\n" * 8 + "c\n"]
    assert ROOT / "README.md" in PAGES
