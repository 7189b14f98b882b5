"""Run the tutorials and store their outputs, so that they can be read in the repository.

python tutorials/refresh.py [NOTEBOOK ...]    needs the `docs` extra
"""

import base64
import io
import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

_WIDEST, _COLORS = 900, 64


def shrunk(png: str) -> str:
    """Reduce a figure, given in base 64, to a few tens of kilobytes."""
    image, file = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.thumbnail((_WIDEST, 10 * _WIDEST))
    image.quantize(_COLORS, Image.Quantize.FASTOCTREE).save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def refresh(path: Path) -> None:
    """Run one notebook in place, unless it needs a download."""
    notebook = nbformat.read(path, as_version=4)
    if notebook.metadata.get("mystnb", {}).get("execution_mode") == "off":
        return
    metadata = dict(notebook.metadata)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    notebook.metadata = metadata
    for output in (each for cell in notebook.cells for each in cell.get("outputs", [])):
        if "image/png" in output.get("data", {}):
            output.data["image/png"], output.metadata = shrunk(output.data["image/png"]), {}
        if "text" in output:  # a warning starts with the path of the file that raised it
            output.text = re.sub(r"(?m)^\S+:\d+: (?=\w*Warning)", "", output.text)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"  # umap-learn asks for widgets
    os.environ["TQDM_DISABLE"] = "1"
    os.environ.pop("MPLBACKEND", None)  # any backend but the notebook's own would drop the figures
    for each in map(Path, sys.argv[1:]) if sys.argv[1:] else Path(__file__).parent.glob("*.ipynb"):
        refresh(each)
