"""The options of tomography."""

from dataclasses import dataclass
from pathlib import Path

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


@dataclass(kw_only=True)
class ScanSettings(Settings):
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
        self.is_fbp = isinstance(self.method, str) and self.method == "fbp"
        if self.is_fbp and (extra := set(self.asked_of_the_solver()) - {"method"}):
            raise ValueError(f'`method="fbp"` solves nothing, and so takes no `{min(extra)}`')
        if self.is_fbp and self.geometry == "rays":
            raise ValueError('`method="fbp"` needs a parallel, fan or cone beam')
        if self.filter is not None and not self.is_fbp:
            raise ValueError('`filter` applies to `method="fbp"` only')
        self.method = "lsqr" if self.is_fbp else self.method
        super().__post_init__()
        self.is_default &= self.geometry != "rays"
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
