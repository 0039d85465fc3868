"""Where each result goes, settled and checked before anything is solved."""

import os
from pathlib import Path
from typing import NamedTuple

from ..imaging.files.atomic import require_writable
from ..imaging.files.checks import FileError
from ..imaging.files.fits import stem_if_fits
from ..imaging.files.output import OUTPUT_SUFFIXES, format_of
from .command import Command

PLOT_MARK = "randkrylov plot"


class Destination(NamedTuple):
    source: Path
    output: Path
    plot: Path | None


def _identity(path: Path) -> object:
    """The same for every name of one file, links included."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _is_folder(command: Command) -> bool:
    args, inputs = command.args, len(command.inputs)
    output = Path(args.output)
    if output.is_dir() or args.output.endswith(("/", os.sep)):
        return True
    if inputs > 1 and output.suffix.lower() in OUTPUT_SUFFIXES:
        raise FileError(
            f"{inputs} inputs need a folder after -o, not the file name {output}"
            + command.advice_on_one_output
        )
    return inputs > 1


def destinations(command: Command) -> list[Destination]:
    args, found = command.args, []
    is_folder, asked = _is_folder(command), getattr(args, "format", None)
    if asked and not is_folder:
        raise FileError("--format applies to an output folder; a file's name gives its type")
    if args.plot and len(command.inputs) > 1:
        raise FileError("with several inputs --plot takes no name; put it after the inputs")
    for source in command.inputs:
        output = Path(args.output)
        if is_folder:
            stem = stem_if_fits(source)
            other = ".tif" if stem is None else ".fits"
            own = source.suffix if source.suffix.lower() in OUTPUT_SUFFIXES else other
            output /= (stem or source.stem or source.resolve().name) + (
                f".{asked.lstrip('.')}" if asked else command.default_suffix or own
            )
        format_of(output)
        plot = (
            None
            if args.plot is None
            else Path(args.plot or output.with_name(f"{output.stem}-plot.png"))
        )
        found.append(Destination(source, output, plot))
    return found


def prepare(command: Command, found: list[Destination]) -> None:
    """Make the folders that were asked for, and refuse to write where something would be lost."""
    args = command.args
    read = {_identity(path) for path in (*command.inputs, *command.also_read)}
    written: set[object] = set()
    paths = [path for _, *pair in found for path in pair if path is not None]
    for path in paths:
        if _identity(path) in read:
            raise FileError(
                f"cannot write {path}: it is an input, and inputs are never overwritten"
            )
        if _identity(path) in written:
            raise FileError(
                f"two results would be written to {path}; give the inputs distinct names"
            )
        written.add(_identity(path))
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
    for folder in (Path(args.output) if _is_folder(command) else None, args.logdir):
        try:
            if folder is not None:
                folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(f"cannot make the folder {folder}: {error.strerror}") from None
    for path in paths:
        require_writable(path)
