"""Give each notebook in the list of notebooks/README.md a picture, from its stored outputs."""

import re
from pathlib import Path

import nbformat
from github_pages import hidden_toctree
from sphinx.application import Sphinx

PAGE = "notebooks/README"
ENTRY = re.compile(r"^- \[([^]]+)]\((\w+\.ipynb)\)", re.MULTILINE)


def picture(path: Path) -> str:
    """The first picture of the cell that is tagged ``thumbnail``, as a URL."""
    for cell in nbformat.read(path, as_version=4).cells:
        for output in cell.outputs if "thumbnail" in cell.metadata.get("tags", ()) else ():
            if png := output.get("data", {}).get("image/png"):
                return "data:image/png;base64," + "".join(png.split())
    raise ValueError(f"{path.name} needs a cell with the tag 'thumbnail' and a stored picture")


def add_pictures(app: Sphinx, docname: str, source: list[str]) -> None:
    if docname != PAGE:
        return
    folder, names = Path(app.srcdir, PAGE).parent, [name for _, name in ENTRY.findall(source[0])]
    source[0] = ENTRY.sub(
        lambda entry: f"- [![]({picture(folder / entry[2])}){entry[1]}]({entry[2]})", source[0]
    )
    source[0] += hidden_toctree(names)


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_pictures)
