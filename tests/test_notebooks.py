"""Every notebook runs, and stores small outputs that belong to its code and name no machine's paths."""

import re
import runpy
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "notebooks.py"))
every_notebook = pytest.mark.parametrize("path", SCRIPT["NOTEBOOKS"], ids=lambda path: path.stem)

MOST_BYTES = 200_000
ABSOLUTE_PATH = re.compile(r"(?<![\w/<])(?:~?/[\w.-]+/|~/|[A-Za-z]:\\)")


def outputs(notebook):
    return [output for cell in SCRIPT["code_cells"](notebook) for output in cell.outputs]


def faults(notebook):
    if len(nbformat.writes(notebook)) > MOST_BYTES:
        yield "too large"
    if not any("image/png" in output.get("data", {}) for output in outputs(notebook)):
        yield "no picture"
    for output in outputs(notebook):
        texts = [str(text) for kind, text in output.get("data", {}).items() if kind != "image/png"]
        if any(ABSOLUTE_PATH.search(text) for text in [output.get("text", ""), *texts]):
            yield "a path"
        if output.output_type == "error" or output.get("name") == "stderr":
            yield "an error or a warning"


@every_notebook
def test_its_stored_outputs_are_clean_and_current(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert list(faults(notebook)) == []
    assert notebook.metadata.get("code_digest") == SCRIPT["code_digest"](notebook), "run `make notebooks`"


@every_notebook
def test_it_runs_and_draws(path):
    assert "no picture" not in faults(SCRIPT["run"](path))


@pytest.mark.parametrize(
    ("text", "stream", "expected"),
    [
        ("9.5 bit/s/Hz, SIM / ZF 0.9, in outputs/first/", "stdout", []),
        ("Saved to /home/me/design.npz", "stdout", ["a path"]),
        ("PosixPath('~/design.npz')", "stdout", ["a path"]),
        (r"C:\Users\me", "stdout", ["a path"]),
        ("Careful", "stderr", ["an error or a warning"]),
        (" " * MOST_BYTES, "stdout", ["too large"]),
    ],
    ids=["clean", "posix", "home", "windows", "warning", "large"],
)
def test_a_faulty_output_is_caught(text, stream, expected):
    shown = [
        new_output("display_data", {"image/png": "/ab/cd/"}),
        new_output("stream", name=stream, text=text),
    ]
    assert list(faults(new_notebook(cells=[new_code_cell(outputs=shown)]))) == expected
