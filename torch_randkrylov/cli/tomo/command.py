"""Checks the flags, and hands each input to the code for its kind."""

from pathlib import Path
from typing import Any

from ...imaging.files.output import require_format_fits
from ...imaging.files.stacks import frames_in
from .. import command
from .angles import from_flag
from .inputs import open_input
from .ray_tables import ray_task
from .scans import ScanTasks

_FOR_SCANS = (
    *("angles", "angles_var", "radians", "layout", "stack", "slices", "pad", "pixel_size"),
    *("transmission", "flat", "dark", "remove_rings"),
)
_FLAGS_FOR = {
    **dict.fromkeys(_FOR_SCANS, ("parallel", "fan", "cone")),
    "slices": ("parallel", "fan"),
    "source_distance": ("fan", "cone"),
    "detector_distance": ("fan", "cone"),
    "extent": ("rays",),
}


class Command(command.Command):
    default_suffix = ".tif"
    advice_on_one_output = "; --stack joins them as the projections of one scan"

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._check_flags()
        self.series = self.inputs if self.args.stack else []
        self.inputs = self.series[:1] or self.inputs
        named = self.args.flat, self.args.dark, self.args.angles and Path(self.args.angles)
        for path in (*self.args.inputs, *named):
            if isinstance(path, Path) and path.exists():
                self.also_read += frames_in(path) if path.is_dir() else [path]

    def _check_flags(self) -> None:
        args = self.args
        for name, geometries in _FLAGS_FOR.items():
            is_given = getattr(args, name) not in (None, False)
            if is_given and (args.geometry or "parallel") not in geometries:
                raise ValueError(
                    f"--{name.replace('_', '-')} needs --geometry {' or '.join(geometries)}"
                )
        may_bring_it = any(path.suffix.lower() == ".mat" for path in self.inputs)
        if args.geometry in ("fan", "cone") and not (args.source_distance or may_bring_it):
            raise ValueError(f"--geometry {args.geometry} needs --source-distance")
        if args.geometry == "rays" and (args.bin > 1 or args.offset == "auto"):
            raise ValueError("--bin and --offset auto do not apply to a table of rays")
        for kind in ("flat", "dark"):
            if getattr(args, f"{kind}_var") and not isinstance(getattr(args, kind), Path):
                raise ValueError(f"--{kind}-var needs --{kind} FILE")
            if args.transmission is False and getattr(args, kind) is not None:
                raise ValueError(f"--{kind} has no use with --no-transmission")

    def load(self) -> None:
        self.angles = from_flag(self.args) if self.args.angles else None

    def task(self, source: Path, output: Path) -> command.Task | command.Volume:
        if self.args.geometry == "rays":
            require_format_fits(output, (2, 2))
            return ray_task(self, source)
        given = open_input(source, self.series, self.args, self.angles, self.weights)
        return ScanTasks(self, given).planned(output)
