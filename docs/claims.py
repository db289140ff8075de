"""A Sphinx directive that lists the claims of one module of ``proofs``, each linked to its code."""

import inspect

from docutils import nodes
from sphinx.util.docutils import SphinxDirective

from proofs import CLAIMS


class Claims(SphinxDirective):
    required_arguments = 1

    def run(self):
        listed = []
        for claim in CLAIMS:
            if claim.name.startswith(f"{self.arguments[0]}."):
                anchor = nodes.make_id(claim.name)
                entry = nodes.container(ids=[anchor], classes=["claim"])
                entry += nodes.paragraph(text=claim.statement)
                entry += nodes.paragraph("", "", nodes.emphasis(text=f"Scope: {claim.scope}"))
                source = inspect.getsource(claim.check)
                summary = f"<details><summary><code>{claim.name}</code></summary>"
                entry += nodes.raw(text=summary, format="html")
                code = source[source.index("\ndef ") + 1 :]
                entry += nodes.literal_block(code, code, language="python")
                entry += nodes.raw(text="</details><hr>", format="html")
                listed.append(entry)
        if not listed:
            raise self.error(f"proofs has no claims in {self.arguments[0]}")
        return listed


def setup(app):
    app.add_directive("claims", Claims)
    return {"parallel_read_safe": True}
