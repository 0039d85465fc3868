"""The sidebar, from the tables of pages in index.md. So the pages need no Sphinx directive."""

import re

from sphinx.application import Sphinx


def toctree(pages: list[str], caption: str | None = None) -> str:
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["\n```{toctree}", *options, *pages, "```\n"])


def _add_sidebar(app: Sphinx, name: str, source: list[str]) -> None:
    if name != app.config.root_doc:
        return
    for section in source[0].split("\n## ")[1:]:
        if pages := re.findall(r"^\| \[[^\]]+\]\(([\w/-]+)\.md\)", section, re.M):
            source[0] += toctree(pages, section.partition("\n")[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_sidebar)
