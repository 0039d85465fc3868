import subprocess
import sys

import pytest
from torch.utils import backend_registration

from tests.support import ROOT


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
def test_everything_on_a_simulated_device():
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "tests/devices/on_simulated.py"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
