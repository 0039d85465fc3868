"""The task of tomography: it hands each input to the code for its kind."""

import functools
import os
from pathlib import Path

from ..files import hdf5
from ..files.folders import frames_of_scan
from ..files.output import require_format_fits
from ..files.sources import Source
from ..result import TaskResult
from ..task import Posed, Task
from .angles import given_angles
from .geometry import require_source_distance
from .inputs import Scan, open_scan
from .ray_tables import ray_problem
from .scans import ScanProblems
from .settings import ScanSettings


class TomoTask(Task[ScanSettings]):
    settings_type, default_suffix, is_slow_to_pose = ScanSettings, ".tif", True
    advice_on_one_output = "; `stack=True` joins them as the projections of one scan"
    # If it has been read already.
    scan: Scan | None = None

    def check(self) -> None:
        self.files = [each for each in self.inputs if isinstance(each, Path)]
        self.inputs = self.inputs[:1] if self.settings.stack else self.inputs
        for path in filter(os.path.exists, self.files + self.settings.files):
            self.also_read += frames_of_scan(path) if path.is_dir() else [path]

    def load(self) -> None:
        self.angles = given_angles(self.settings)

    def read(self, source: Source) -> Scan:
        return self.scan or open_scan(source, self.files, self.settings, self.angles, self.weights)

    def pose(self, source: Source, output: Path | None, result: TaskResult) -> Posed:
        require_format_fits(output, (2, 2))
        if self.settings.geometry == "rays":
            return ray_problem(self, source)
        if self.scan is None and source.suffix.lower() not in (".mat", *hdf5.SUFFIXES):
            require_source_distance(self.settings.geometry, self.settings.lengths)
        return functools.partial(ScanProblems(self, self.read(source)).solve, output)
