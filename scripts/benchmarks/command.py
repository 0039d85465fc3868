"""The command as the benchmarks run it: in this process, on real files."""

import contextlib
import functools
import io
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from torch_randkrylov.cli.main import main

from .measure import Bench


def run(command: str, bench: Bench, *arguments: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """The image and the summary. Arrays among the arguments are passed as files."""
    with tempfile.TemporaryDirectory() as folder:
        words = []
        for number, argument in enumerate(arguments):
            if isinstance(argument, np.ndarray):
                np.save(path := Path(folder, f"{number}.npy"), argument)
                argument = path
            words.append(str(argument))
        output, said, complaints = Path(folder, "x.npy"), io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(complaints):
            if main([command, *words, "-o", str(output), "--json", "--device", bench.device.type]):
                raise RuntimeError(complaints.getvalue())
        return np.load(output), json.loads(said.getvalue())


deblur, tomo = functools.partial(run, "deblur"), functools.partial(run, "tomo")
