"""Run the manual's examples, and redraw the picture that follows each: python scripts/draw_pictures.py [pages]

A picture that follows a command, and no Python, is drawn by that command. The notebook keeps its outputs in itself.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parents[1] / "docs"
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\s*!\[[^\]]*\]\(([^)]*)\))?", re.DOTALL)


def draw(page: Path) -> None:
    names = {"__name__": "__main__"}
    for code, picture in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        exec(code, names)
        if picture:
            png = io.BytesIO()
            plt.savefig(png, format="png", dpi=110)
            Image.open(png).convert("RGB").quantize(256).save(page.parent / picture, optimize=True)
        plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.rcParams["figure.figsize"] = (6.4, 4.0)
    for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
        print(f"# {page.name}")
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            draw(page)
