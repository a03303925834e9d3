"""What the site adds to pages that stay plain Markdown: menus, links to the API, and the gallery.

The README's tables are the one list of pages and notebooks, and give their order.
"""

import base64
import html
import json
import re
import shutil
from pathlib import Path

import pymc_partitions as pmp

MENU = """
```{toctree}
:hidden:

docs/site/manual
docs/site/gallery
docs/site/reference
```
"""


def listed(app, pattern):
    """Return the title, path and description of each link in the README's tables that matches."""
    rows = re.findall(r"^\| (\[.*) \| (.*) \|$", Path(app.srcdir, "README.md").read_text(), re.M)
    return [
        (title, path, description)
        for links, description in rows
        for title, path in re.findall(rf"\[([^\]]*)\]\(({pattern})\)", links)
    ]


def toctree(entries, option):
    paths = "".join(f"   /{Path(path).with_suffix('').as_posix()}\n" for _, path, _ in entries)
    return f"\n.. toctree::\n   {option}\n\n{paths}"


def card(app, title, path, description):
    """Return a notebook's link, with its first stored figure."""
    cells = json.loads(Path(app.srcdir, path).read_text())["cells"]
    outputs = [output.get("data", {}) for cell in cells for output in cell.get("outputs", ())]
    figure = next(output["image/png"] for output in outputs if "image/png" in output)
    thumbnail = Path(app.outdir, "_images", f"{Path(path).stem}_thumbnail.png")
    thumbnail.parent.mkdir(parents=True, exist_ok=True)
    thumbnail.write_bytes(base64.b64decode("".join(figure)))
    return (
        f'<a href="../../{path.removesuffix(".ipynb")}.html">'
        f'<img src="../../_images/{thumbnail.name}" alt="">'
        f"<strong>{html.escape(title)}</strong>{html.escape(description.replace('`', ''))}</a>"
    )


def link_name(match):
    if match["name"] not in pmp.__all__:
        return match[0]
    return f"| {{py:obj}}`{match['call']} <pymc_partitions.{match['name']}>`"


def extend(app, page, source):
    if page == "README":
        source[0] += MENU
    elif page == "docs/api":
        source[0] = re.sub(r"^\| `(?P<call>(?P<name>\w+)[^`]*)`", link_name, source[0], flags=re.M)
    elif page == "docs/site/manual":
        source[0] += toctree(listed(app, r"docs/[\w-]+\.md"), ":maxdepth: 2")
    elif page == "docs/site/gallery":
        notebooks = listed(app, r"examples/\w+\.ipynb")
        cards = "".join(card(app, *notebook) for notebook in notebooks)
        source[0] += f'\n.. raw:: html\n\n   <div class="gallery">{cards}</div>\n'
        source[0] += toctree(notebooks, ":hidden:")
    elif page == "docs/site/reference":
        for name in sorted(set(pmp.__all__) - {"__version__"}, key=str.lower):
            is_class = isinstance(getattr(pmp, name), type)
            kind, options = ("class", "   :members:\n") if is_class else ("function", "")
            source[0] += f"\n.. auto{kind}:: {name}\n{options}"


def add_index(app, error):
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", extend)
    app.connect("build-finished", add_index)
