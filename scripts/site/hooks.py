"""What MkDocs does to the manual beyond plain Markdown, so that the pages themselves need no special syntax.

The README becomes the front page, and the notebook a page. Equations are typeset as MathML, which browsers draw without
scripts. A name such as `ht.simulate` links to its entry in the reference, and the build fails if it has none.
"""

import base64
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


def on_config(config: MkDocsConfig) -> None:
    def typeset(source: str, *_: object, **__: object) -> str:
        # Browsers would space the bars of an absolute value like a relation.
        mathml = convert(source, display="block").replace(">&#x0007C;<", ' lspace="0" rspace="0">&#x0007C;<')
        return f'<div class="equation">{mathml}</div>'

    fence = {"name": "math", "class": "equation", "format": typeset}
    config.mdx_configs.setdefault("pymdownx.superfences", {})["custom_fences"] = [fence]


def on_files(files: Files, config: MkDocsConfig) -> None:
    contents: dict[str, str | bytes] = {
        "index.md": (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "]("),
        "site.css": (HERE / "site.css").read_text(encoding="utf-8"),
        **_notebook_as_page(ROOT / "docs/tour.ipynb"),
    }
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))


def _notebook_as_page(path: Path) -> dict[str, str | bytes]:
    """Turn a notebook and its stored outputs into a page and its pictures, by the names of their files."""
    parts, pictures = [], {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text")})
            if "image/png" in data:
                name = f"images/{path.stem}_{len(pictures)}.png"
                pictures[name] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"![What the code above draws]({name})")
            else:
                parts.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
    parts.append(f'You can <a href="{path.name}" download>download this page as a notebook</a>.')
    return {f"{path.stem}.md": "\n\n".join(parts), **pictures}


def on_page_markdown(markdown: str, **_: object) -> str:
    # Blocks of code and links are matched first, so that names inside them stay as they are.
    pattern = r"```.*?```|\[[^\]\n]*\]\(|`ht\.([\w.]*\w)`"
    linked = re.sub(
        pattern,
        lambda found: f"[{found[0]}][hebbtorch.{found[1]}]" if found[1] else found[0],
        markdown,
        flags=re.DOTALL,
    )
    return re.sub(r"\]\(((?:\.\./)*\w+)\.ipynb\)", r"](\1.md)", linked)
