"""The directive ``commands``, which writes the command-line reference from the parser."""

import argparse
import os
from unittest import mock

from docutils import nodes
from sphinx.util.docutils import SphinxDirective

from tucker_ris.cli._arguments import make_parser


class Commands(SphinxDirective):
    def run(self):
        (commands,) = (
            x for x in make_parser()._actions if isinstance(x, argparse._SubParsersAction)
        )
        sections = []
        for name, parser in commands.choices.items():
            with mock.patch.dict(os.environ, COLUMNS="84", NO_COLOR="1"):
                text = parser.format_help()
            section = nodes.section(ids=[name])
            section += [nodes.title(text=name), nodes.literal_block(text, text, language="text")]
            sections.append(section)
        return sections


def setup(app):
    app.add_directive("commands", Commands)
    return {"parallel_read_safe": True}
