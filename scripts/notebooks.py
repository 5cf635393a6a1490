"""Run the notebooks, and store their outputs in them: all of them, or those named as arguments."""

import base64
import hashlib
import io
import json
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def code_digest(notebook: NotebookNode) -> str:
    """Stored with the outputs, it tells whether the code has changed since."""
    return hashlib.sha256(json.dumps([cell.source for cell in code_cells(notebook)]).encode()).hexdigest()[
        :16
    ]


def with_palette(png: str) -> str:
    """The picture in 256 colours, which takes about a third of the bytes."""
    image, buffer = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def run(path: Path) -> NotebookNode:
    """The notebook with new outputs, from this interpreter in an empty folder."""
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, the only kernel is ipykernel's own, which is this interpreter.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, manager, timeout=600, record_timing=False, coalesce_streams=True)
    with tempfile.TemporaryDirectory() as folder:
        # A backend or a profile chosen outside would change the pictures, or keep them out.
        environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
        client.execute(cwd=folder, env=environment | {"IPYTHONDIR": folder}, cleanup_kc=True)
    for data in (output.get("data", {}) for cell in code_cells(notebook) for output in cell.outputs):
        if "image/png" in data:
            data["image/png"] = with_palette(data["image/png"])
    notebook.metadata.language_info = {"name": "python"}
    notebook.metadata.code_digest = code_digest(notebook)
    return notebook


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        nbformat.write(run(path), path)
        print(f"{path.name}: {path.stat().st_size // 1000} kB")
