"""The manual's code runs, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def name(page):
    return page.relative_to(ROOT).as_posix()


def parse(page):
    return MarkdownIt().enable("table").parse(page.read_text("utf-8"))


def script(page):
    """A page's Python blocks, each on the lines that it has there, for the sake of tracebacks."""
    code = ""
    for token in parse(page):
        if token.type == "fence" and token.info.split()[:1] == ["python"]:
            code += "\n" * (token.map[0] + 1 - code.count("\n")) + token.content
    return code


def run(page, folder):
    # A process of its own keeps a page's seeds and imports from the other tests.
    runner = (
        "import sys; exec(compile(sys.stdin.buffer.read(), sys.argv[1], 'exec'), {'__name__': '__main__'})"
    )
    command = [sys.executable, "-c", runner, page]
    return subprocess.run(
        command, input=script(page), cwd=folder, capture_output=True, encoding="utf-8", timeout=600
    )


def anchors(page):
    """The names that GitHub gives a page's headings."""
    tokens = parse(page)
    titles = [tokens[index + 1].content for index, token in enumerate(tokens) if token.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def links(page):
    for token in (part for block in parse(page) for part in block.children or [block]):
        if token.type in ("html_block", "html_inline"):
            yield from re.findall(r'(?:href|src)="([^"]+)"', token.content)
        yield from (token.attrs[name] for name in ("href", "src") if name in token.attrs)


def broken_links(page):
    for link in links(page):
        url = urlsplit(unquote(link))
        if url.scheme or url.netloc:
            continue
        target = page.parent / url.path if url.path else page
        if not target.exists() or (
            url.fragment and target.suffix == ".md" and url.fragment not in anchors(target)
        ):
            yield link


@pytest.mark.parametrize("page", [page for page in PAGES if script(page)], ids=name)
def test_the_code_runs(page, tmp_path):
    result = run(page, tmp_path)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_and_images_exist(page):
    assert list(broken_links(page)) == []


def test_a_faulty_page_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A title\n```python\nx = 0\n```\n```python\n1 / x\n```\n"
        '[good](#a-title) [bad](page.md#gone) ![bad](gone.png) <img src="lost.png"> `[code](no.md)`\n'
    )
    assert list(broken_links(page)) == ["page.md#gone", "gone.png", "lost.png"]
    assert re.search(r'page.md", line 6.*ZeroDivisionError', run(page, tmp_path).stderr, re.DOTALL)
