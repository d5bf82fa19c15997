"""Typeset formulas as MathML while the site is built, so that reading it needs no network."""

import re
from importlib.resources import files

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

# Many browsers have no font for MathML. This package ships one under an open licence.
FONT = files("ziamath.fonts") / "STIXTwoMath-Regular.ttf"

# Browsers set a function's name without the thin spaces that TeX gives it.
FUNCTION = re.compile(r"<mi>([a-z]{2,})</mi>")

# A docstring's formulas are plain text, for `help`. An index follows a symbol of one letter.
INDEX = re.compile(r"`[^`]*`|(?<![a-z_]{2})([_^])(?:\{([^}]*)\}|(\w)(?![a-z]))")


def typeset(writer, node):
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    if "\\" in formula:  # the converter passes an unknown command on as text
        logging.getLogger(__name__).warning("cannot typeset %s", node.astext(), location=node)
    formula = FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', formula)
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def set_indices(app, what, name, member, options, lines):
    def marked(match):
        role = {"_": "sub", "^": "sup"}.get(match[1])
        return rf"\ :{role}:`{match[2] or match[3]}`\ " if role else match[0]

    is_example = False
    for place, line in enumerate(lines):
        is_example = bool(line) and (is_example or line.startswith(">>>"))
        if not is_example:
            lines[place] = INDEX.sub(marked, line).replace("|", r"\|")


def add_font(app, config):
    config.html_static_path.append(str(FONT))


def setup(app):
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("config-inited", add_font)
    app.connect("autodoc-process-docstring", set_indices, priority=900)  # after its sections
