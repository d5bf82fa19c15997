"""Give each notebook in the gallery's list its picture, from the outputs that it stores."""

import re
from pathlib import Path

import nbformat

ENTRY = re.compile(r"^- (?P<text>.*\[(?P<title>.+)\]\((?P<path>\S+\.ipynb)\).*)", re.MULTILINE)


def picture(path):
    """A notebook's first picture, as base 64."""
    for cell in nbformat.read(path, as_version=4).cells:
        for output in cell.get("outputs", []):
            if image := output.get("data", {}).get("image/png"):
                return "".join(image.split())
    raise ValueError(f"{path} stores no picture: run make notebooks ARGS=--inplace")


def illustrate(app, name, source):
    def card(entry):
        path = Path(app.env.doc2path(name)).parent / entry["path"]
        app.env.note_dependency(path)
        image = f"![{entry['title']}](data:image/png;base64,{picture(path)})"
        return f"- [{image}]({entry['path']})\n\n  {entry['text']}"

    if name == "docs/gallery":
        source[0] = ENTRY.sub(card, source[0])


def setup(app):
    app.connect("source-read", illustrate)
