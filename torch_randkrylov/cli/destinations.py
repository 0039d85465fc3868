"""Where each result goes, settled and checked before anything is solved."""

import argparse
import os
from pathlib import Path
from typing import Any, NamedTuple

from ..imaging.files.atomic import PLOT_MARK, identity, require_not_read, require_writable
from ..imaging.files.checks import FileError
from ..imaging.files.fits import stem_if_fits
from ..imaging.files.output import OUTPUT_SUFFIXES, format_of
from ..imaging.task import Task


class Destination(NamedTuple):
    source: Path
    output: Path
    plot: Path | None


def _is_folder(task: Task[Any], args: argparse.Namespace) -> bool:
    output, inputs = Path(args.output), len(task.inputs)
    if output.is_dir() or args.output.endswith(("/", os.sep)):
        return True
    if inputs > 1 and output.suffix.lower() in OUTPUT_SUFFIXES:
        raise FileError(
            f"{inputs} inputs need a folder after -o, not the file name {output}"
            + task.advice_on_one_output
        )
    return inputs > 1


def destinations(task: Task[Any], args: argparse.Namespace) -> list[Destination]:
    is_folder, asked, found = _is_folder(task, args), args.format, []
    if asked and not is_folder:
        raise FileError("--format applies to an output folder; a file's name gives its type")
    if args.plot and len(task.inputs) > 1:
        raise FileError("with several inputs --plot takes no name; put it after the inputs")
    for source in map(Path, map(str, task.inputs)):
        output = Path(args.output)
        if is_folder:
            stem = stem_if_fits(source)
            other = ".tif" if stem is None else ".fits"
            own = source.suffix if source.suffix.lower() in OUTPUT_SUFFIXES else other
            output /= (stem or source.stem or source.resolve().name) + (
                f".{asked.lstrip('.')}" if asked else task.default_suffix or own
            )
        format_of(output)
        plot = (
            None
            if args.plot is None
            else Path(args.plot or output.with_name(f"{output.stem}-plot.png"))
        )
        found.append(Destination(source, output, plot))
    return found


def prepare(task: Task[Any], args: argparse.Namespace, found: list[Destination]) -> None:
    """Make the folders that were asked for, and refuse to write where something would be lost."""
    paths = [path for _, *pair in found for path in pair if path is not None]
    require_not_read(paths, task.inputs + task.also_read)
    written: dict[object, Path] = {}
    for path in (each for each in paths if written.setdefault(identity(each), each) is not each):
        raise FileError(f"two results would be written to {path}; give the inputs distinct names")
    if args.plot:
        plot = Path(args.plot)
        if plot.suffix.lower() != ".png":
            raise FileError(f"cannot write {plot}: a plot's name must end in .png")
        # In `--plot a.png b.png`, a.png may have been meant as an input.
        if (
            plot.is_file()
            and plot.stat().st_size
            and PLOT_MARK.encode() not in plot.read_bytes()[:512]
        ):
            raise FileError(f"--plot would overwrite {plot}, which is not an earlier plot")
    for folder in (Path(args.output) if _is_folder(task, args) else None, task.settings.logdir):
        try:
            if folder is not None:
                folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(f"cannot make the folder {folder}: {error.strerror}") from None
    for path in paths:
        require_writable(path)
