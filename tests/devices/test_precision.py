"""torch's precision settings are left as found, and can be read during a solve."""

import itertools
import subprocess
import sys

import pytest
import torch

import torch_randkrylov as rk
from tests.support import ROOT
from torch_randkrylov.core.modes import full_precision

B = torch.backends
CHOICES = [
    lambda: None,
    lambda: setattr(B, "fp32_precision", "tf32"),
    lambda: setattr(B, "fp32_precision", "ieee"),
    lambda: setattr(B.cudnn, "fp32_precision", "tf32"),
    lambda: setattr(B.cuda.matmul, "fp32_precision", "tf32"),
    lambda: setattr(B.cuda.matmul, "allow_tf32", True),
    lambda: setattr(B.mkldnn.matmul, "fp32_precision", "bf16"),
    lambda: torch.set_float32_matmul_precision("high"),
    lambda: torch.set_float32_matmul_precision("medium"),
]
OLD_READERS = [
    torch.get_float32_matmul_precision,
    lambda: B.cuda.matmul.allow_tf32,
    lambda: B.cudnn.allow_tf32,
]


def readable():
    found = [each.fp32_precision for each in (B, B.cudnn, B.cuda.matmul, B.cudnn.conv, B.cudnn.rnn)]
    found += [B.mkldnn.matmul.fp32_precision, B.mkldnn.conv.fp32_precision, B.cudnn.enabled]
    for read in OLD_READERS:
        try:
            found.append(read())
        except RuntimeError:
            found.append(None)
    return found


def behaviour(choices, work):
    """What is read after ``work``, and after each later change of a parent setting."""
    torch.set_float32_matmul_precision("highest")
    for each in (B, B.cudnn, B.cuda.matmul, B.mkldnn.matmul):
        each.fp32_precision = "none"
    for choose in choices:
        choose()
    work()
    found = [readable()]
    for parent, value in itertools.product((B, B.cudnn), ("ieee", "tf32", "none")):
        parent.fp32_precision = value
        found.append(readable())
    return found


def every_pair_of_choices():
    A, b = rk.Blur(rk.gaussian_psf(1.0), (8, 8)), torch.rand(8, 8, requires_grad=True)

    def work():
        before, inside = readable(), []
        x = rk.solve(A, b, lam=0.1, max_iter=1, callback=lambda p: inside.extend(readable())).x
        x.sum().backward()
        assert "tf32" not in inside[2:3] + inside[5:7] and "bf16" not in inside[5:7]
        assert all(
            now is not None for now, was in zip(inside, before, strict=True) if was is not None
        )
        with pytest.raises(KeyError), full_precision(torch.device("cuda")):
            assert not B.cudnn.enabled or B.cudnn.conv.fp32_precision != "tf32"
            raise KeyError

    pairs = list(itertools.product(CHOICES, repeat=2))
    untouched = [behaviour(pair, lambda: None) for pair in pairs]
    assert [behaviour(pair, work) for pair in pairs] == untouched


def test_settings_are_left_as_found_and_stay_readable():
    # In a process of its own, since some defaults cannot be set again.
    code = "from tests.devices.test_precision import every_pair_of_choices as run; run()"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
