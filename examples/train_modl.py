"""Train MoDL (Aggarwal, Mani and Jacob, 2019) on simulated MRI, and score it on a measured scan.

python -m examples.train_modl [--kspace scan.npy], then: tensorboard --logdir out/runs
"""

import math
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torch_randkrylov as rk

from .photographs import Denoiser, Patches, held_out, options, save_rows

SIZE, COILS, CALIBRATION = 64, 6, 24


class ComplexDenoiser(nn.Module):
    """The real and the imaginary part are its two channels."""

    def __init__(self) -> None:
        super().__init__()
        self.network = Denoiser(channels=2)

    def forward(self, x: Tensor) -> Tensor:
        # The network is made for values about 0.5.
        parts = self.network(torch.stack([x.real, x.imag], 1) + 0.5) - 0.5
        return torch.complex(parts[:, 0], parts[:, 1])


def smooth(count: int, channels: int, size: int) -> Tensor:
    """Random complex fields that vary slowly."""
    parts = F.interpolate(torch.randn(count, 2 * channels, 3, 3), size, mode="bicubic")
    return torch.complex(*parts.chunk(2, 1))


def simulate(photographs: Tensor) -> tuple[rk.MRI, Tensor, Tensor]:
    """The operator, data and truth. Each sample has its own phase, coils, mask and noise level."""
    count, size = len(photographs), photographs.shape[-1]
    along = torch.linspace(-1, 1, size)
    radii = torch.hypot(along[:, None], along)

    def uniform(low: float, high: float) -> Tensor:
        return torch.empty(count, 1, 1, 1).uniform_(low, high)

    phase = torch.exp(1j * (0.5 * smooth(count, 1, size).real + uniform(0, math.tau)))
    truth = (uniform(0.4, 1) * photographs * phase * (radii < uniform(0.8, 1.2)))[:, 0]
    maps = smooth(count, COILS, size)
    masks = (torch.rand(count, 1, size, size) < uniform(0.04, 0.16) / radii) | (radii < 0.1)
    A = rk.MRI(masks, maps / maps.norm(dim=1, keepdim=True))
    clean = A(truth)
    return A, clean + uniform(0.005, 0.025) * masks * torch.randn_like(clean), truth


def train(model: rk.PlugAndPlay, steps: int, logger: rk.TensorBoardLogger) -> None:
    groups = [{"params": model.denoiser.parameters()}, {"params": model.steps.parameters()}]
    optimizer, patches = torch.optim.Adam(groups), Patches(SIZE)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, [4e-3, 2e-2], total_steps=steps, pct_start=0.1
    )
    for step in range(steps):
        A, b, truth = simulate(patches.batch(4))
        x = model(b, operator=A)
        loss = (x - truth).abs().mean((1, 2)).log().mean()
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        logger.global_step = step
        logger.log_scalars({"train/error": loss.exp(), "train/lam": model.steps[-1].lam})
        logger.log_images({"train/image": x.abs()[:, None], "train/truth": truth.abs()[:, None]})


def reconstructions(model: rk.PlugAndPlay, A: rk.MRI, b: Tensor) -> dict[str, Tensor]:
    return {
        "zero-filled": A.adjoint(b),
        "Tikhonov": rk.solve(A, b).x,
        "total variation": rk.solve(A, b, penalty="tv").x,
        "MoDL": model(b, operator=A),
    }


def score_scan(model: rk.PlugAndPlay, path: Path, picture: Path) -> None:
    """A tenth of the samples outside the calibration region is held out."""
    kspace = torch.from_numpy(np.load(path))[None]
    is_sampled = (kspace != 0).any(1)[0]
    is_held = is_sampled & (torch.rand(is_sampled.shape) < 0.1)
    top, left = (n // 2 - CALIBRATION // 2 for n in is_held.shape)
    is_held[top : top + CALIBRATION, left : left + CALIBRATION] = False
    maps = rk.estimate_coil_maps(kspace, size=CALIBRATION)
    A, held = rk.MRI(is_sampled & ~is_held, maps), rk.MRI(is_held, maps)
    # The network has seen images with a peak of about 1.
    kspace = kspace / A.adjoint(kspace).abs().max()
    images = reconstructions(model, A, kspace)
    for name, x in images.items():
        error = (held(x) - is_held * kspace).norm() / (is_held * kspace).norm()
        print(f"measured scan, {name}: {error:.3f}")
    save_rows(picture, *(x.abs()[:, None] for x in images.values()))


def main() -> None:
    parser = options(__doc__)
    parser.add_argument(
        "--kspace", type=Path, help="a .npy file (coils, H, W), centred and zero where not sampled"
    )
    args = parser.parse_args()
    model = rk.PlugAndPlay(
        None, ComplexDenoiser(), rounds=5, lam=0.2, learn_lam=True, max_iter=5, fixed_steps=True
    )
    folder = args.out / "runs" / "modl"
    with rk.TensorBoardLogger(folder, every=10, image_every=100, value_range=(0, 1)) as logger:
        train(model, 3 if args.quick else 800, logger)
    torch.manual_seed(1)
    with torch.no_grad():
        A, b, truth = simulate(held_out(SIZE if args.quick else 128))
        images = reconstructions(model, A, b)
        for name, x in images.items():
            print(f"simulated, {name}: {(x - truth).norm() / truth.norm():.3f}")
        save_rows(args.out / "modl.png", *(x.abs()[:, None] for x in (truth, *images.values())))
        if args.kspace:
            score_scan(model, args.kspace, args.out / "modl-scan.png")


if __name__ == "__main__":
    main()
