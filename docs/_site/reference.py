"""Show defaults as one would type them, and link each public name in any page to its entry."""

import re

from docutils import nodes
from sphinx import addnodes
from sphinx.util.nodes import make_refnode

CALL = re.compile(r"(?:jaxmot\.)?([\w.]+)(?:\(.*\))?")
NO_LINK_IN = (nodes.reference, nodes.title, addnodes.desc_signature)


def show_defaults(app, what, name, member, options, signature, returns):
    def power(match):
        number = int(match[0])
        return f"2**{number.bit_length() - 1}" if number.bit_count() == 1 else match[0]

    if signature:
        named = re.sub(r"<function (\w+)>", r"\1", signature)
        return re.sub(r"\d{6,}", power, named), returns


def around(node):
    while node := node.parent:
        yield node


def link_names(app, page, name):
    entries = app.env.domains.python_domain.objects
    for code in list(page.findall(nodes.literal)):
        call = CALL.fullmatch(code.astext())
        entry = call and entries.get(f"jaxmot.{call[1]}")
        if entry and entry.objtype == "module" and not call[0].startswith("jaxmot."):
            continue  # `constraints` is also an argument, and `plot` an extra
        if entry and not any(isinstance(outer, NO_LINK_IN) for outer in around(code)):
            link = make_refnode(app.builder, name, entry.docname, entry.node_id, code.deepcopy())
            code.replace_self(link)


def setup(app):
    app.connect("autodoc-process-signature", show_defaults)
    app.connect("doctree-resolved", link_names)
