"""The command line's grammar. Nothing here may import torch."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__

_VARIABLE = "name in a .mat, .npz, .pt or FITS file; s.field or c{2} reach into MATLAB's"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"randkrylov: error: {message} (see {self.prog} --help)\n")


def _number(kind: type, least: float, what: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if math.isfinite(value := kind(text)) and value >= least:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {what}")

    return parse


_count = _number(int, 1, "a whole number above 0")
_positive = _number(float, 1e-300, "a number above 0")
_nonnegative = _number(float, 0, "a number of at least 0")
_finite = _number(float, -math.inf, "a number")


def _share(text: str) -> float:
    if (value := _nonnegative(text)) >= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share below 1, such as 0.05")
    return value


def _lam(text: str) -> str | float | tuple[float]:
    """A rule's name, a number, or for the discrepancy principle ``(noise norm,)``."""
    if text in ("auto", "gcv", "wgcv"):
        return text
    if text.startswith("discrepancy:"):
        return (_positive(text.partition(":")[2]),)
    return _number(float, 0, "auto, gcv, wgcv, discrepancy:NOISE_NORM or a number ≥ 0")(text)


def _penalty(text: str) -> str | float:
    """A penalty's name, or the p of ``lp:P``."""
    if text.startswith("lp:") and (p := _positive(text[3:])) <= 1:
        return p
    if text not in ("identity", "gradient", "laplacian", "tv", "l1"):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not identity, gradient, laplacian, tv, l1 or lp:P with P ≤ 1"
        )
    return text


def _add_common(command: argparse.ArgumentParser, reads_files: bool = True) -> None:
    add = command.add_argument_group("solver").add_argument
    add("--method", choices=["lsqr", "lsmr", "cgls", "gmres"], default="lsqr")
    add(
        "--lam",
        type=_lam,
        default="auto",
        help="a number, auto (default), gcv, wgcv or discrepancy:NOISE_NORM",
    )
    add(
        "--operator-error",
        type=_share,
        metavar="SHARE",
        help="the operator's relative error, for --lam auto; 0 says that it is exact "
        "(default: up to 0.05 for deblur, else 0)",
    )
    add("--max-iter", type=_count, default=100, metavar="N", help="most steps (default 100)")
    add("--tol", type=_nonnegative, help="relative change at which to stop; 0 runs all steps")
    add(
        "--penalty",
        type=_penalty,
        default="identity",
        help="identity (default), gradient, laplacian, tv, l1 or lp:P",
    )
    add("--nonnegative", action="store_true", help="constrain the image to x ≥ 0")
    add("--device", choices=["auto", "cpu", "cuda"], default="auto")
    add("--precision", choices=["single", "double"], help="default: single, or the matrix's")
    add(
        "--max-memory",
        type=_positive,
        default=3.0,
        metavar="GB",
        help="restart when the bases would exceed this (default 3)",
    )
    add("--seed", type=_number(int, 0, "a whole number"), default=0)
    add(
        "--timeout",
        type=_positive,
        default=120,
        metavar="SECONDS",
        help="under torchrun, the longest wait for another rank (default 120)",
    )
    add = command.add_argument_group("files").add_argument
    add(
        "-o",
        "--output",
        required=reads_files,
        metavar="OUT",
        help="the output file" + ", or a folder for several inputs" * reads_files,
    )
    if reads_files:
        add("--format", metavar="SUFFIX", help="the file type inside an output folder, such as tif")
        add(
            "--range",
            type=_finite,
            nargs=2,
            metavar=("LOW", "HIGH"),
            help="the values that black and white stand for in an integer output",
        )
        add("--weights", type=Path, metavar="FILE", help="one weight per data value; 0 masks it")
        add("--data-var", metavar="NAME", help=f"the data's {_VARIABLE}")
        add(
            "--decimal",
            choices=["point", "comma"],
            help="the decimal mark of text files, where it is ambiguous",
        )
    add("--json", action="store_true", help="print each result's summary as a line of JSON")
    add(
        "--plot",
        nargs="?",
        const="",
        metavar="PNG",
        help="draw before, after and the convergence curves (default: OUT-plot.png)",
    )
    add("--logdir", type=Path, metavar="DIR", help="record the solve for TensorBoard")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="randkrylov",
        description="Reconstruct images from blurred or tomographic data, with λ chosen for you.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    deblur = command("deblur", "sharpen photographs and microscope stacks")
    add = deblur.add_argument
    add("inputs", type=Path, nargs="+", metavar="IN", help="PNG, JPEG, TIFF, FITS, .mat or .npy")
    add(
        "--psf",
        required=True,
        help="auto, FILE, gaussian:SIGMA[,SIGMA_Z], defocus:RADIUS or motion:LENGTH,ANGLE",
    )
    add("--psf-var", metavar="NAME", help=f"the PSF's {_VARIABLE}")
    add(
        "--psf-as-is",
        action="store_true",
        help="leave a PSF file's background, centre, order and frame as they are",
    )
    add("--flip-psf", action="store_true", help="turn the PSF by 180°, if it is for correlation")
    add(
        "--boundary",
        choices=["unknown", "symmetric", "reflect", "replicate", "circular", "zero"],
        help="what lies outside the frame (default: unknown, which is solved for too)",
    )
    _add_common(deblur)

    solve = command("solve", "solve with your own matrix")
    add = solve.add_argument
    add("matrix", type=Path, metavar="MATRIX", help=".npz, .mtx, .mat, .npy, .pt or text")
    add("inputs", type=Path, nargs="*", metavar="DATA", help="default: b in the matrix's file")
    add("--shape", type=_count, nargs="+", metavar="N", help="the image's H W, or D H W")
    add(
        "--order",
        choices=["row", "column"],
        help="how the matrix flattens images and data (default: column for .mat, else row)",
    )
    add("--matrix-var", metavar="NAME", help=f"the matrix's {_VARIABLE} (default A)")
    _add_common(solve)

    tomo = command("tomo", "reconstruct from sinograms or from tables of rays")
    add = tomo.add_argument
    add(
        "inputs", type=Path, nargs="+", metavar="IN", help="a sinogram, or rows of x0 y0 x1 y1 time"
    )
    add("--geometry", choices=["parallel", "fan", "rays"], default="parallel")
    add(
        "--angles",
        metavar="DEGREES",
        help="START:STOP[:STEP] without STOP itself, A,B,C… or a file (default 0:180, fan 0:360)",
    )
    add("--size", type=_count, metavar="N", help="the image's side in pixels")
    add(
        "--layout",
        choices=["angle-rows", "angle-columns", "skimage"],
        help="the sinogram's orientation (default: recognised); skimage also takes radon's centre",
    )
    add(
        "--offset",
        type=_finite,
        default=0.0,
        metavar="DETECTORS",
        help="how far past the middle of the row the rotation axis is seen",
    )
    add(
        "--spacing",
        type=_positive,
        default=1.0,
        metavar="PIXELS",
        help="between detectors (default 1)",
    )
    add(
        "--source-distance",
        type=_positive,
        metavar="PIXELS",
        help="fan: from the axis to the source",
    )
    add(
        "--detector-distance",
        type=_nonnegative,
        metavar="PIXELS",
        help="fan: from the axis to the detector (default 0)",
    )
    add(
        "--extent",
        type=_finite,
        nargs=4,
        metavar=("X0", "X1", "Y0", "Y1"),
        help="rays: the region to reconstruct (default: around all rays)",
    )
    _add_common(tomo)

    demo = command("demo", "make a test problem, solve it and draw the result")
    demo.add_argument("problem", choices=["blur", "seismic"])
    demo.add_argument(
        "--size",
        type=_number(int, 24, "a whole number of at least 24"),
        metavar="N",
        help="the image's side (default 384, seismic 256)",
    )
    _add_common(demo, reads_files=False)
    return parser
