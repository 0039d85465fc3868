"""The command line's grammar. The tasks have the defaults. Nothing here may import torch."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..imaging import values
from ..krylov.methods import method_names
from ..objective.penalties import PENALTIES
from ..objective.rules import RULES
from ..operators.sketches import SKETCHES

_VARIABLE = "name in a .mat, .npz, .pt or FITS file; s.field or c{2} reach into MATLAB's"
_SWITCH = argparse.BooleanOptionalAction


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"randkrylov: error: {message} (see {self.prog} --help)\n")


def _checked(parse: values.Parse, text: str) -> Any:
    try:
        return parse(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _adder(group: Any) -> Callable[..., None]:
    """A flag takes the values that its option does."""

    def add(flag: str, help: str | None = None, **more: Any) -> None:
        name = flag.removeprefix("--").replace("-", "_")
        if parse := more.pop("type", values.PARSERS.get(name)):
            more["type"] = functools.partial(_checked, parse)
        if name in values.CHOICES:
            more["choices"] = values.CHOICES[name]
        if name in values.LENGTHS:
            more["nargs"] = values.LENGTHS[name] or "+"
        group.add_argument(flag, help=help, **more)

    return add


def _add_common(
    command: argparse.ArgumentParser, reads_files: bool = True, is_tomo: bool = False
) -> None:
    unasked = (
        "With none of the flags from --method to --nonnegative, a scan gets total variation, and λ "
        "and the bound are chosen on held-out views."
    )
    add = _adder(command.add_argument_group("solver", unasked if is_tomo else None))
    add(
        "--method",
        "default lsqr, which sketches only if it must; with r in front, at every step"
        + "; fbp is filtered back-projection, for a first look" * is_tomo,
        choices=[*method_names(), *["fbp"] * is_tomo],
    )
    if is_tomo:
        add("--filter", "for --method fbp (default ramp)")
    add("--sketch", "default: a folded FFT-based SRHT", choices=list(SKETCHES))
    add(
        "--sketch-size",
        "rows, a fraction such as 0.05, heuristic (about the default) or theory",
        metavar="SIZE",
    )
    add(
        "--exact",
        "finish with true norms (default); --no-exact gives the paper's sketched iterates",
        action=_SWITCH,
    )
    add("--lam", f"a number, {', '.join(RULES)} or discrepancy:NOISE_NORM (default auto)")
    add(
        "--operator-error",
        "the operator's relative error, for --lam auto; 0 says that it is exact "
        "(default: up to 0.05 for deblur, else 0)",
        metavar="SHARE",
    )
    add(
        "--max-iter",
        "most steps (default 100); if given, they are plain ones unless --precondition asks",
        metavar="N",
    )
    add(
        "--precondition",
        "auto, off, ramp, or for solve a file with a matrix near (AᴴA + λ²I)⁻¹ "
        "(default: auto, unless a flag fixes the steps)",
        metavar="HOW",
    )
    add("--tol", "relative change at which to stop; 0 runs all steps")
    add(
        "--penalty",
        f"{', '.join(PENALTIES)} or lp:P "
        "(default: tv for photographs and scans if no other solver flag is given; "
        "one on the gradient for tables of rays and counted photons; else identity)",
    )
    add("--nonnegative", "constrain the image to x ≥ 0", action="store_true")
    add("--device", choices=["auto", "cpu", "cuda"])
    add("--precision", "default: single, or the matrix's")
    add(
        "--max-memory",
        "beyond this, deblur works in tiles and other solves restart (default 3)",
        metavar="GB",
    )
    add("--seed")
    add(
        "--timeout",
        "under torchrun, the longest wait for another rank (default 120)",
        metavar="SECONDS",
    )
    add = _adder(files := command.add_argument_group("files"))
    what = "the output file" + ", or a folder for several inputs" * reads_files
    files.add_argument("-o", "--output", required=reads_files, metavar="OUT", help=what)
    if reads_files:
        add("--format", "the file type inside an output folder, such as tif", metavar="SUFFIX")
        add(
            "--range",
            "the values that black and white stand for in an integer output",
            metavar=("LOW", "HIGH"),
        )
        add("--weights", "one weight per data value; 0 masks it", metavar="FILE")
        what = "leave out readings that the model cannot explain (default: for deblur and scans)"
        add("--reject-outliers", what, action=_SWITCH)
        add("--data-var", f"the data's {_VARIABLE}", metavar="NAME")
        add("--decimal", "the decimal mark of text files, where it is ambiguous")
    add("--json", "print each result's summary as a line of JSON", action="store_true")
    what = "draw before, after and the convergence curves (default: OUT-plot.png)"
    add("--plot", what, nargs="?", const="", metavar="PNG")
    add("--logdir", "record the solve for TensorBoard", metavar="DIR")
    command.set_defaults(inputs=[], output=None, format=None, json=False, plot=None, timeout=120)


def _add_noise(command: argparse.ArgumentParser) -> None:
    model = "The data is GAIN · photons + OFFSET, and its mean A x + BACKGROUND + OFFSET."
    add = _adder(command.add_argument_group("photons", model))
    add("--noise", "poisson is for counted photons, and keeps the image nonnegative")
    add("--gain", "the data's units per photon (default 1)")
    add("--offset", "the value with no light (default 0)", type=values.finite)
    add("--background", "light that is not the image's (default 0)")


def _add_tomo(tomo: argparse.ArgumentParser) -> None:
    what = (
        "Data Exchange, NeXus or MRC, a folder or stack of projections, a sinogram, or rows of "
        "x0 y0 x1 y1 time"
    )
    tomo.add_argument("inputs", type=Path, nargs="+", metavar="IN", help=what)
    add = _adder(tomo.add_argument_group("data"))
    add("--stack", "the inputs are the projections of one scan", action="store_true")
    add(
        "--layout",
        f"the order of the axes, such as detectors,rows,angles, or {', '.join(values.LAYOUTS)}, "
        "where skimage also takes radon's centre (default: recognised)",
        metavar="AXES",
    )
    add(
        "--transmission",
        "take −log of counts (default: if there are flat or dark fields, or the file says so)",
        action=_SWITCH,
    )
    for kind, what in (("flat", "the open beam (default: the air beside it)"), ("dark", "no beam")):
        add(f"--{kind}", f"a file, folder or number: the counts with {what}", metavar="FILE")
        add(f"--{kind}-var", f"the variable in --{kind}", metavar="NAME")
    what = "take out each detector's own offset (default: for stacks of counts)"
    add("--remove-rings", what, action=_SWITCH)
    what = "the detector rows to use: N, or START:STOP[:STEP] without STOP itself"
    add("--slices", what, metavar="ROWS")
    add("--bin", "average N × N detector pixels", metavar="N")
    what = "A LENGTH is in pixels, unless one has a unit (as in 0.2mm) or --pixel-size is given."
    add = _adder(tomo.add_argument_group("geometry", what))
    add("--geometry", "default: parallel")
    add(
        "--angles",
        "START:STOP[:STEP] without STOP itself, A,B,C… or a file (default: the scan's, "
        "else 0:180, or 0:360 for fan and cone)",
        metavar="DEGREES",
    )
    add("--angles-var", "the angles' variable in --angles, or else in IN", metavar="NAME")
    add("--radians", "the angles are in radians", action="store_true")
    auto = "or auto (default: auto, but 0 for a single sinogram)"
    what = "how far past the middle of the row the rotation axis is seen"
    add("--offset", f"{what}, {auto}", metavar="DETECTORS")
    what = (
        "correct the axis' tilt, jitter and the direction of rotation (default: with --offset auto)"
    )
    add("--align", what, action=_SWITCH)
    add("--size", "the image's side in pixels", metavar="N")
    what = "solve for a margin too, if the object is wider than the detector"
    add("--pad", f"{what}, {auto}", metavar="PIXELS")
    add = functools.partial(add, metavar="LENGTH")
    add("--pixel-size", "of the image (default: the detectors' spacing at the axis)")
    add("--spacing", "between detectors (default: the scan's, else one pixel)")
    add("--source-distance", "fan, cone: from the axis to the source")
    add("--detector-distance", "fan, cone: from the axis to the detector, or 0")
    what = "rays: the region to reconstruct (default: around all rays)"
    add("--extent", what, metavar=("X0", "X1", "Y0", "Y1"))


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="randkrylov",
        description="Reconstruct images from blurred or tomographic data, with λ chosen for you.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        unset = argparse.SUPPRESS
        return commands.add_parser(name, help=summary, description=summary, argument_default=unset)

    add = _adder(deblur := command("deblur", "sharpen photographs and microscope stacks"))
    add("inputs", "PNG, JPEG, TIFF, FITS, MRC, .mat or .npy", type=Path, nargs="+", metavar="IN")
    what = "auto, FILE, gaussian:SIGMA[,SIGMA_Z], defocus:RADIUS or motion:LENGTH,ANGLE"
    add("--psf", what, required=True)
    add("--psf-var", f"the PSF's {_VARIABLE}", metavar="NAME")
    what = "leave a PSF file's background, centre, order, frame and voxel size as they are"
    add("--psf-as-is", what, action="store_true")
    add("--flip-psf", "turn the PSF by 180°, if it is for correlation", action="store_true")
    add("--boundary", "what lies outside the frame (default: unknown, which is solved for too)")
    what = "undo the sRGB curve for the solve (default: if the file says that it has it)"
    add("--linear-light", what, action=_SWITCH)
    _add_noise(deblur)
    _add_common(deblur)

    add = _adder(solve := command("solve", "solve with your own matrix"))
    add("matrix", ".npz, .mtx, .mat, .npy, .pt or text", metavar="MATRIX")
    add("inputs", "default: b in the matrix's file", type=Path, nargs="*", metavar="DATA")
    add("--shape", "the image's H W, or D H W", metavar="N")
    add("--order", "how the matrix flattens images and data (default: column for .mat, else row)")
    add("--matrix-var", f"the matrix's {_VARIABLE} (default A)", metavar="NAME")
    _add_noise(solve)
    _add_common(solve)

    tomo = command("tomo", "reconstruct from scans, sinograms or tables of rays")
    _add_tomo(tomo)
    _add_common(tomo, is_tomo=True)

    add = _adder(demo := command("demo", "make a test problem, solve it and draw the result"))
    add("problem", choices=["blur", "seismic"])
    side = values.number(int, 24, "a whole number of at least 24")
    add("--size", "the image's side (default 384, seismic 192)", type=side, metavar="N")
    _add_common(demo, reads_files=False)
    return parser
