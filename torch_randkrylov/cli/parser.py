"""The command line's grammar. Nothing here may import torch."""

import argparse
from pathlib import Path
from typing import NoReturn

from .. import __version__
from ..krylov.methods import method_names
from ..objective.penalties import PENALTIES
from ..objective.rules import RULES
from ..operators.sketches import SKETCHES
from . import values

_VARIABLE = "name in a .mat, .npz, .pt or FITS file; s.field or c{2} reach into MATLAB's"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"randkrylov: error: {message} (see {self.prog} --help)\n")


def _add_common(command: argparse.ArgumentParser, reads_files: bool = True) -> None:
    add = command.add_argument_group("solver").add_argument
    add(
        "--method",
        choices=method_names(),
        default="lsqr",
        help="default lsqr, which sketches only if it must; with r in front, at every step",
    )
    add("--sketch", choices=list(SKETCHES), default="auto", help="default: a folded FFT-based SRHT")
    add(
        "--sketch-size",
        type=values.sketch_size,
        metavar="SIZE",
        help="rows, a fraction such as 0.05, heuristic (about the default) or theory",
    )
    add(
        "--exact",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="finish with true norms (default); --no-exact gives the paper's sketched iterates",
    )
    add(
        "--lam",
        type=values.lam,
        default="auto",
        help=f"a number, {', '.join(RULES)} or discrepancy:NOISE_NORM (default auto)",
    )
    add(
        "--operator-error",
        type=values.share,
        metavar="SHARE",
        help="the operator's relative error, for --lam auto; 0 says that it is exact "
        "(default: up to 0.05 for deblur, else 0)",
    )
    add(
        "--max-iter",
        type=values.count,
        metavar="N",
        help="most steps (default 100); if given, they are plain ones unless --precondition asks",
    )
    add(
        "--precondition",
        type=values.name_or_file("auto", "off", "ramp"),
        metavar="HOW",
        help="auto, off, ramp, or for solve a file with a matrix near (AᴴA + λ²I)⁻¹ "
        "(default: auto, unless a flag fixes the steps)",
    )
    add("--tol", type=values.nonnegative, help="relative change at which to stop; 0 runs all steps")
    add(
        "--penalty",
        type=values.penalty,
        help=f"{', '.join(PENALTIES)} or lp:P (default identity; gradient for rays and photons)",
    )
    add("--nonnegative", action="store_true", help="constrain the image to x ≥ 0")
    add("--device", choices=["auto", "cpu", "cuda"], default="auto")
    add("--precision", choices=["single", "double"], help="default: single, or the matrix's")
    add(
        "--max-memory",
        type=values.positive,
        default=3.0,
        metavar="GB",
        help="beyond this, deblur works in tiles and other solves restart (default 3)",
    )
    add("--seed", type=values.number(int, 0, "a whole number"), default=0)
    add(
        "--timeout",
        type=values.positive,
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
            type=values.finite,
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


def _add_noise(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "photons", "The data is GAIN · photons + OFFSET, and its mean A x + BACKGROUND + OFFSET."
    ).add_argument
    add(
        "--noise",
        choices=["gaussian", "poisson"],
        default="gaussian",
        help="poisson is for counted photons, and keeps the image nonnegative",
    )
    add("--gain", type=values.positive, help="the data's units per photon (default 1)")
    add(
        "--offset",
        type=values.finite,
        dest="dark_level",
        metavar="OFFSET",
        help="the value with no light (default 0)",
    )
    add("--background", type=values.nonnegative, help="light that is not the image's (default 0)")


def _add_tomo(tomo: argparse.ArgumentParser) -> None:
    switch = argparse.BooleanOptionalAction
    tomo.add_argument(
        "inputs",
        type=Path,
        nargs="+",
        metavar="IN",
        help="Data Exchange or NXtomo, a folder or stack of projections, a sinogram, "
        "or rows of x0 y0 x1 y1 time",
    )
    add = tomo.add_argument_group("data").add_argument
    add("--stack", action="store_true", help="the inputs are the projections of one scan")
    add(
        "--layout",
        choices=["angle-rows", "angle-columns", "skimage", "projections", "sinograms"],
        help="which axis has the angles (default: recognised); skimage also takes radon's centre",
    )
    add(
        "--transmission",
        action=switch,
        help="take −log of counts (default: if there are flat or dark fields, or the file says so)",
    )
    for kind, what in (("flat", "the open beam (default: the air beside it)"), ("dark", "no beam")):
        add(
            f"--{kind}",
            type=values.file_or_number,
            metavar="FILE",
            help=f"a file, folder or number: the counts with {what}",
        )
        add(f"--{kind}-var", metavar="NAME", help=f"the variable in --{kind}")
    add(
        "--remove-rings",
        action=switch,
        help="take out each detector's own offset (default: for stacks of counts)",
    )
    add(
        "--slices",
        type=values.rows,
        metavar="ROWS",
        help="the detector rows to use: N, or START:STOP[:STEP] without STOP itself",
    )
    add("--bin", type=values.count, default=1, metavar="N", help="average N × N detector pixels")
    add = tomo.add_argument_group(
        "geometry",
        "A LENGTH is in pixels, unless one has a unit (as in 0.2mm) or --pixel-size is given.",
    ).add_argument
    add("--geometry", choices=["parallel", "fan", "cone", "rays"], help="default: parallel")
    add(
        "--angles",
        metavar="DEGREES",
        help="START:STOP[:STEP] without STOP itself, A,B,C… or a file (default: the scan's, "
        "else 0:180, or 0:360 for fan and cone)",
    )
    add("--angles-var", metavar="NAME", help="the angles' variable in --angles, or else in IN")
    add("--radians", action="store_true", help="the angles are in radians")
    add(
        "--offset",
        type=values.or_auto(values.finite),
        metavar="DETECTORS",
        help="how far past the middle of the row the rotation axis is seen, or auto "
        "(default: auto, but 0 for a single sinogram)",
    )
    add("--size", type=values.count, metavar="N", help="the image's side in pixels")
    add(
        "--pad",
        type=values.or_auto(values.number(int, 0, "a whole number")),
        metavar="PIXELS",
        help="solve for a margin too, if the object is wider than the detector, or auto "
        "(default: auto, but 0 for a single sinogram)",
    )
    for flag, number, what in (
        (
            "--pixel-size",
            values.positive,
            "of the image (default: the detectors' spacing at the axis)",
        ),
        ("--spacing", values.positive, "between detectors (default: the scan's, else one pixel)"),
        ("--source-distance", values.positive, "fan, cone: from the axis to the source"),
        (
            "--detector-distance",
            values.nonnegative,
            "fan, cone: from the axis to the detector, or 0",
        ),
    ):
        add(flag, type=values.length(number), metavar="LENGTH", help=what)
    add(
        "--extent",
        type=values.finite,
        nargs=4,
        metavar=("X0", "X1", "Y0", "Y1"),
        help="rays: the region to reconstruct (default: around all rays)",
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="randkrylov",
        description="Reconstruct images from blurred or tomographic data, with λ chosen for you.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    parser.set_defaults(noise="gaussian", gain=None, dark_level=None, background=None)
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
    _add_noise(deblur)
    _add_common(deblur)

    solve = command("solve", "solve with your own matrix")
    add = solve.add_argument
    add("matrix", type=Path, metavar="MATRIX", help=".npz, .mtx, .mat, .npy, .pt or text")
    add("inputs", type=Path, nargs="*", metavar="DATA", help="default: b in the matrix's file")
    add("--shape", type=values.count, nargs="+", metavar="N", help="the image's H W, or D H W")
    add(
        "--order",
        choices=["row", "column"],
        help="how the matrix flattens images and data (default: column for .mat, else row)",
    )
    add("--matrix-var", metavar="NAME", help=f"the matrix's {_VARIABLE} (default A)")
    _add_noise(solve)
    _add_common(solve)

    tomo = command("tomo", "reconstruct from scans, sinograms or tables of rays")
    _add_tomo(tomo)
    _add_common(tomo)

    demo = command("demo", "make a test problem, solve it and draw the result")
    demo.add_argument("problem", choices=["blur", "seismic"])
    demo.add_argument(
        "--size",
        type=values.number(int, 24, "a whole number of at least 24"),
        metavar="N",
        help="the image's side (default 384, seismic 256)",
    )
    _add_common(demo, reads_files=False)
    return parser
