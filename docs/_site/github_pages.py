"""Make a site of pages that are written for GitHub, and hold no Sphinx markup."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx


def hidden_toctree(pages: list[str], caption: str = "") -> str:
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return "\n```{toctree}\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def add_contents(app: Sphinx, docname: str, source: list[str]) -> None:
    """The README's table of pages is the site's navigation, and each bold row begins a part."""
    if docname != app.config.root_doc:
        return
    table = source[0].partition("\n## Manual\n")[2]
    _, *parts = re.split(r"^\| \*\*(.+?)\*\* \|", table, flags=re.MULTILINE)
    trees = [
        hidden_toctree(
            [f"{title} <{page}>" for title, page in re.findall(r"\[([^]]+)]\(([^)#]+)\.md\)", rows)], caption
        )
        for caption, rows in zip(parts[::2], parts[1::2], strict=True)
    ]
    # Before the first section, or the pages would count as its children.
    source[0] = source[0].replace("\n## ", "".join(trees) + "\n## ", 1)


def unquote_maths(app: Sphinx, doctree: nodes.document) -> None:
    """GitHub keeps Markdown out of inline maths that is written $`x`$. MyST leaves the backticks in."""
    for node in doctree.findall(nodes.math):
        node[:] = [nodes.Text(node.astext().strip("`"))]


def unlink_folders(app: Sphinx, doctree: nodes.document) -> None:
    """GitHub can list a folder of the repository. The site can only name it."""
    here = Path(app.srcdir, app.env.docname).parent
    for link in list(doctree.findall(addnodes.pending_xref)):
        if link["reftype"] == "myst" and link["reftarget"] and (here / link["reftarget"]).is_dir():
            link.replace_self(nodes.literal(text=link.astext()))


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.format == "html":
        shutil.copyfile(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("doctree-read", unquote_maths)
    app.connect("doctree-read", unlink_folders)
    app.connect("build-finished", add_index)
