"""Train a network for CT over 60° on phantoms, and score it on a measured scan.

python -m examples.train_limited_view --scans htc2022_ta_sparse_example.mat ta_category7.mat

A run that was interrupted resumes from its checkpoint. To watch: tensorboard --logdir out/runs
"""

from pathlib import Path

import torch
from torch import Tensor, nn

import torch_randkrylov as rk

from .helsinki import ANGLES, Phantoms, read, scanner
from .photographs import options, save_rows


class UNet(nn.Module):
    """The missing angles smear an edge across the image, so the network has to see far."""

    def __init__(self, widths: tuple[int, ...] = (8, 16, 32, 48)) -> None:
        super().__init__()

        def block(inputs: int, outputs: int) -> nn.Module:
            first, second = (nn.Conv2d(n, outputs, 3, padding=1) for n in (inputs, outputs))
            return nn.Sequential(first, nn.GroupNorm(4, outputs), nn.ReLU(), second, nn.ReLU())

        self.down = nn.ModuleList(map(block, (1, *widths), widths))
        self.up = nn.ModuleList(block(a + b, a) for a, b in zip(widths, widths[1:], strict=False))
        self.last = nn.Conv2d(widths[0], 1, 1)
        nn.init.zeros_(self.last.weight)

    def forward(self, x: Tensor) -> Tensor:
        levels = [self.down[0](x[:, None])]
        for block in self.down[1:]:
            levels.append(block(nn.functional.avg_pool2d(levels[-1], 2)))
        y = levels.pop()
        for block in reversed(self.up):
            y = block(torch.cat([levels.pop(), nn.functional.interpolate(y, scale_factor=2)], 1))
        return x + self.last(y)[:, 0]


def train(model: nn.Module, logger: rk.TensorBoardLogger, steps: int, checkpoint: Path) -> None:
    optimizer, phantoms = torch.optim.Adam(model.parameters()), Phantoms()
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=steps)
    parts = {"model": model, "optimizer": optimizer, "schedule": schedule}
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        for name, part in parts.items():
            part.load_state_dict(saved[name])
        print(f"resuming from step {schedule.last_epoch} of {schedule.total_steps}")
    for step in range(schedule.last_epoch, schedule.total_steps):
        # With a seed for each step, a resumed run sees the phantoms that an unbroken one would.
        torch.manual_seed(step)
        logger.global_step = step
        x, b = phantoms.batch(6)
        loss = (model(b) - x).square().mean().log()
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        logger.log_scalars({"train/psnr": -10 * loss.exp().log10()})
        logger.log_images({"train/truth": x})
        if (step + 1) % max(1, steps // 40) == 0:
            # Renamed once written, so that an interruption cannot leave half a file.
            partial = checkpoint.with_suffix(".partial")
            torch.save({name: part.state_dict() for name, part in parts.items()}, partial)
            partial.replace(checkpoint)


def reconstructions(model: nn.Module, A: rk.LinearOperator, b: Tensor) -> dict[str, Tensor]:
    return {
        "Tikhonov": rk.solve(A, b).x,
        "total variation": rk.solve(A, b, penalty="tv", nonnegative=True).x,
        "trained network": model(b),
    }


def relative_error(found: Tensor, wanted: Tensor) -> float:
    return float((found - wanted).norm() / wanted.norm())


def main() -> None:
    parser = options(__doc__)
    parser.add_argument(
        "--scans", nargs=2, type=Path, help="the scan from 0° to 60°, and one from other angles"
    )
    args = parser.parse_args()
    scans = [read(path) for path in args.scans or ()]
    A = scanner()
    logger = rk.TensorBoardLogger(
        args.out / "runs" / "limited-view", every=10, image_every=100, value_range=(0, 1.2)
    )
    model = rk.PlugAndPlay(
        A, UNet(), 2, lam=3.0, method="rlsqr", learn_lam=True, max_iter=10, tol=0, callback=logger
    )
    args.out.mkdir(parents=True, exist_ok=True)
    with logger:
        train(
            model,
            logger,
            20 if args.quick else 1200,
            args.out / f"limited-view{'-quick' * args.quick}.pt",
        )
    logger.enabled = False

    torch.set_grad_enabled(False)
    torch.manual_seed(-1)
    truth, b = Phantoms().batch(2 if args.quick else 16)
    for name, x in reconstructions(model, A, b).items():
        print(f"{name}, error on new phantoms: {relative_error(x, truth):.3f}")
    if scans:
        (angles, sinogram), (other_angles, held_out) = scans
        b = sinogram[[list(angles).index(angle) for angle in ANGLES]]
        images = reconstructions(model, A, b[None])
        for name, x in images.items():
            error = relative_error(scanner(other_angles)(x), held_out)
            print(f"{name}, error on the held-out angles: {error:.3f}")
        save_rows(args.out / "limited-view.png", *(x[:, None] / 1.2 for x in images.values()))


if __name__ == "__main__":
    main()
