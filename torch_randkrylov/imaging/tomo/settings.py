"""The options of tomography."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...core.checks import require_flag
from ..files.sources import InMemory, Source
from ..files.units import Length
from ..settings import Settings

LENGTHS = ("pixel_size", "spacing", "source_distance", "detector_distance")
_FOR_SCANS = (
    *("angles", "angles_var", "radians", "layout", "stack", "slices", "pad", "pixel_size"),
    *("transmission", "flat", "dark", "remove_rings", "align"),
)
_GEOMETRIES_OF = {
    **dict.fromkeys(_FOR_SCANS, ("parallel", "fan", "cone")),
    "slices": ("parallel", "fan"),
    "source_distance": ("fan", "cone"),
    "detector_distance": ("fan", "cone"),
    "extent": ("rays",),
}
# Each asks for something of the solver, and λ means something else with each penalty. So with any
# of them the penalty is the solver's own default.
_OF_THE_SOLVER = (
    *("lam", "penalty", "nonnegative", "operator_error", "method", "max_iter", "tol"),
    *("precondition", "sketch", "sketch_size", "exact"),
)


@dataclass(kw_only=True)
class ScanSettings(Settings):
    # None tells these from a call that gives the solver's default.
    lam: Any = None
    method: Any = None
    sketch: Any = None
    exact: Any = None
    filter: str | None = None
    geometry: str | None = None
    angles: str | InMemory | None = None
    angles_var: str | None = None
    radians: bool = False
    layout: str | None = None
    stack: bool = False
    transmission: bool | None = None
    flat: Source | float | None = None
    flat_var: str | None = None
    dark: Source | float | None = None
    dark_var: str | None = None
    remove_rings: bool | None = None
    align: bool | None = None
    slices: slice | None = None
    bin: int = 1
    offset: float | str | None = None
    size: int | None = None
    pad: int | str | None = None
    pixel_size: Length | None = None
    spacing: Length | None = None
    source_distance: Length | None = None
    detector_distance: Length | None = None
    extent: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        given = [name for name in _OF_THE_SOLVER if getattr(self, name) is not None]
        given = [name for name in given if name != "nonnegative" or self.nonnegative is not False]
        self.is_fbp = isinstance(self.method, str) and self.method == "fbp"
        self.is_default = not given and self.geometry != "rays"
        if self.is_fbp and (extra := set(given) - {"method"}):
            raise ValueError(f'`method="fbp"` solves nothing, and so takes no `{min(extra)}`')
        if self.is_fbp and self.geometry == "rays":
            raise ValueError('`method="fbp"` needs a parallel, fan or cone beam')
        if self.filter is not None and not self.is_fbp:
            raise ValueError('`filter` applies to `method="fbp"` only')
        for name in ("lam", "method", "sketch", "exact"):
            if name not in given or self.is_fbp:
                setattr(self, name, getattr(Settings, name))
        require_flag(self.exact, "exact")
        super().__post_init__()
        for name, geometries in _GEOMETRIES_OF.items():
            is_given = getattr(self, name) not in (None, False)
            if is_given and (self.geometry or "parallel") not in geometries:
                first, *others = geometries
                raise ValueError(
                    f"""`{name}` needs {" or ".join([f'`geometry="{first}"`', *others])}"""
                )
        if self.geometry == "rays" and (self.bin > 1 or self.offset == "auto"):
            raise ValueError('`bin` and `offset="auto"` do not apply to a table of rays')
        for kind in ("flat", "dark"):
            if getattr(self, f"{kind}_var") and not isinstance(getattr(self, kind), Path):
                raise ValueError(f"`{kind}_var` needs `{kind}=FILE`")
            if self.transmission is False and getattr(self, kind) is not None:
                raise ValueError(f"`{kind}` has no use with `transmission=False`")

    @property
    def lengths(self) -> dict[str, Length]:
        """Those that are given."""
        return {name: length for name in LENGTHS if (length := getattr(self, name))}

    @property
    def files(self) -> list[Path]:
        """Those that the options name."""
        angles = isinstance(self.angles, str) and Path(self.angles)
        return [p for p in (self.flat, self.dark, self.weights, angles) if isinstance(p, Path)]
