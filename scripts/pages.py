"""Runs the Python in pages of the manual, and redraws their pictures.

A figure that a block shows becomes the next picture that the page links to. Code in a comment
``<!-- check: … -->`` runs too, and that in ``<!-- quick: … -->`` only in the quick mode.
"""

import argparse
import contextlib
import re
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import matplotlib
import matplotlib.pyplot as plt
import torch

_PARTS = re.compile(
    r"```python\n(?P<block>.*?)```|^<!-- check: (?P<check>.*?) -->|^<!-- quick: (?P<quick>.*?) -->"
    r"|!\[[^\]]*\]\((?P<picture>[^)]+)\)",
    re.S | re.M,
)


def run_page(page: Path, quick: bool) -> None:
    """In the working directory. The quick mode leaves the pictures as they are."""
    matplotlib.use("agg")
    torch.manual_seed(0)
    text, shown = page.read_text("utf-8"), []
    names: dict[str, Any] = {"__name__": "sample"}
    with mock.patch.object(plt, "show", lambda: shown.append(plt.gcf())):
        for part in _PARTS.finditer(text):
            if code := part["block"] or part["check"] or (quick and part["quick"]):
                # So that a traceback has the page's line numbers.
                padding = "\n" * text.count("\n", 0, part.start(part.lastgroup or 0))
                exec(compile(padding + code, page, "exec"), names)
            elif part["picture"] and shown:
                figure = shown.pop(0)
                if not quick:
                    options = {"quality": 88, "optimize": True}
                    figure.savefig(page.parent / part["picture"], dpi=90, pil_kwargs=options)
                plt.close(figure)
    if shown:
        raise ValueError(f"{page} shows a figure that it has no picture for")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.pages", description=__doc__)
    parser.add_argument("pages", nargs="+", type=lambda name: Path(name).resolve())
    parser.add_argument("--quick", action="store_true", help="only to see that they run")
    parser.add_argument("--out", type=Path, help="a folder in which to keep what the code writes")
    args = parser.parse_args()
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as spare, contextlib.chdir(args.out or spare):
        for page in args.pages:
            run_page(page, args.quick)


if __name__ == "__main__":
    main()
