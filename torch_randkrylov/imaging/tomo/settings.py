"""The options of tomography."""

from dataclasses import dataclass
from pathlib import Path

from ..files.sources import InMemory, Source
from ..files.units import Length
from ..settings import Settings

_FOR_SCANS = (
    *("angles", "angles_var", "radians", "layout", "stack", "slices", "pad", "pixel_size"),
    *("transmission", "flat", "dark", "remove_rings"),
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
    def files(self) -> list[Path]:
        """Those that the options name."""
        angles = isinstance(self.angles, str) and Path(self.angles)
        return [p for p in (self.flat, self.dark, self.weights, angles) if isinstance(p, Path)]
