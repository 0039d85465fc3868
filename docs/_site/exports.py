"""A page for each export, from its docstring. Wherever the manual names one, that is a link."""

import enum
import inspect
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from contents import toctree
from docutils import nodes
from sphinx.application import Sphinx

import torch_randkrylov as rk

_FOLDER = "api"
# The title of each group, by the part of the package in which its exports are defined.
_GROUPS = {
    "imaging": "Tasks",
    "solver": "Solving",
    "operators": "Operators and sketches",
    "objective": "Rules, penalties and noise",
    "nn": "Training",
    "tensorboard": "Training",
    "deepinv": "Training",
    "distributed": "Sharded solves",
    "core": "Stops and warnings",
}
_INTRODUCTION = """# Functions and classes

The manual imports the package as `rk`. The short examples on these pages call each name bare, so
import it and `torch` first.
"""
_INTERNAL = {
    *("as_convolution", "defining_state", "foreign_parts", "gram_spectrum", "is_plain"),
    *("named_buffers", "sampling_mask", "vector_spaces"),
}


def _exports() -> Iterator[tuple[str, Any]]:
    for module in (rk, rk.tomo, rk.deepinv, rk.distributed):
        for name in module.__all__:
            yield f"{module.__name__}.{name}".removeprefix(f"{rk.__name__}."), getattr(module, name)


def _members(export: type) -> list[str]:
    """Those with a docstring, unless they are an exported base's or the solver's concern."""
    if export.__module__.startswith(f"{rk.__name__}.objective"):
        return []
    others = [each for _, each in _exports() if each is not export]
    names = {
        name
        for base in itertools.takewhile(lambda base: base not in others, export.__mro__)
        if base.__module__.startswith(rk.__name__)
        for name, member in vars(base).items()
        if name[0] != "_" and hasattr(member, "__get__") and member.__doc__
    }
    return sorted(names - _INTERNAL)


def _page(name: str, export: Any, samples: dict[str, str]) -> str:
    module, _, own = f"{rk.__name__}.{name}".rpartition(".")
    is_class = inspect.isclass(export)
    kind = "function" if not is_class else "exception" if issubclass(export, Exception) else "class"
    lines = [name, "=" * len(name), "", f".. currentmodule:: {module}", f".. auto{kind}:: {own}"]
    if is_class and (members := _members(export)):
        lines.append(f"   :members: {', '.join(members)}")
    if is_class and issubclass(export, enum.Enum):
        lines += ["", *(f"   - ``{each.name}``: {each.advice}" for each in export)]
    if users := [page for page, code in samples.items() if re.search(rf"rk\.{name}\b", code)]:
        lines += ["", ".. rubric:: Used in", "", ", ".join(f":doc:`/{page}`" for page in users)]
    return "\n".join([*lines, ""])


def _samples(root: Path) -> dict[str, str]:
    """The Python of each page, with the tutorials first."""
    return {
        page.relative_to(root).with_suffix("").as_posix(): "".join(
            re.findall(r"```python(.*?)```", page.read_text("utf-8"), re.S)
        )
        for page in (*sorted(root.glob("tutorials/*.md")), *sorted(root.glob("*.md")))
    }


def _write_pages(app: Sphinx) -> None:
    (folder := Path(app.srcdir, _FOLDER)).mkdir(exist_ok=True)
    for stale in folder.iterdir():
        stale.unlink()
    samples = _samples(Path(app.srcdir))
    groups: dict[str, dict[str, Any]] = {title: {} for title in _GROUPS.values()}
    for name, export in sorted(_exports(), key=lambda each: each[0].lower()):
        groups[_GROUPS[export.__module__.split(".")[1]]][name] = export
        (folder / f"{name}.rst").write_text(_page(name, export, samples), "utf-8")
    index = _INTRODUCTION
    for title, members in groups.items():
        index += f"\n## {title}\n\n| name | |\n|---|---|\n"
        for name, export in members.items():
            summary = " ".join(export.__doc__.split("\n\n")[0].split()).replace("|", r"\|")
            index += f"| `rk.{name}` | {summary} |\n"
    index += toctree([name for members in groups.values() for name in members])
    (folder / "index.md").write_text(index, "utf-8")


def _escape(app: Sphinx, kind: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """In a docstring's text, bars and stars are no markup."""
    for number, line in enumerate(lines):
        if line.lstrip().startswith(">>>"):
            return
        parts = line.split("``")
        parts[::2] = [re.sub(r"[*|]", r"\\\g<0>", part) for part in parts[::2]]
        lines[number] = "``".join(parts)


def _add_to_sidebar(app: Sphinx, name: str, source: list[str]) -> None:
    if name == app.config.root_doc:
        source[0] += toctree([f"{_FOLDER}/index"], "Reference")


def _link_names(app: Sphinx, page: nodes.document, name: str) -> None:
    known = dict(_exports())
    for code in list(page.findall(nodes.literal)):
        found = re.fullmatch(r"(rk\.)?([\w.]+)(\(.*\))?", code.astext())
        if not found or found[2] not in known or not isinstance(code.parent, nodes.paragraph):
            continue
        # Without rk in front, a name may be a subcommand or another library's.
        if found[1] or not (found[2] in ("solve", "deblur") or name == "coming-from"):
            address = app.builder.get_relative_uri(name, f"{_FOLDER}/{found[2]}")
            code.replace_self(link := nodes.reference(internal=True, refuri=address))
            link += code


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_pages)
    # Before Napoleon adds markup of its own.
    app.connect("autodoc-process-docstring", _escape, priority=100)
    app.connect("source-read", _add_to_sidebar)
    app.connect("doctree-resolved", _link_names)
