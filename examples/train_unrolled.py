"""Train a small unrolled network for deblurring or tomography, and test it on other photographs.

python -m examples.train_unrolled blur|tomography, then: tensorboard --logdir out/runs
"""

import torch
from torch import Tensor

import torch_randkrylov as rk

from .photographs import Denoiser, Patches, held_out, options, psnr, save_rows


class PerChannel(rk.LinearOperator):
    """Gives a 2-D operator the channel dimension that convolutions expect."""

    def __init__(self, operator: rk.LinearOperator) -> None:
        super().__init__((1, *operator.in_shape), (1, *operator.out_shape))
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y)


def operator_for(task: str, size: int) -> rk.LinearOperator:
    if task == "blur":
        return rk.Blur(rk.motion_psf(9, 30), (1, size, size))
    return PerChannel(rk.RayTracing.parallel_beam(size, range(0, 180, 6), size * 3 // 2))


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("task", choices=["blur", "tomography"])
    args = parser.parse_args()
    # A blur is the same at any size, so it trains on patches and is tested on whole images.
    size, test_size, noise, lam = (
        (48, 256, 0.02, 0.2) if args.task == "blur" else (64, 64, 0.6, 4.0)
    )
    steps = 3 if args.quick else 600

    def measure(A: rk.LinearOperator, x: Tensor) -> Tensor:
        clean = A(x)
        return clean + noise * torch.randn_like(clean)

    A, patches = operator_for(args.task, size), Patches(size)
    logger = rk.TensorBoardLogger(
        args.out / "runs" / args.task, every=10, image_every=100, value_range=(0, 1)
    )
    model = rk.PlugAndPlay(
        A, Denoiser(), rounds=3, lam=lam, learn_lam=True, max_iter=8, tol=0, callback=logger
    )
    groups = [{"params": model.denoiser.parameters()}, {"params": model.steps.parameters()}]
    optimizer = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, [4e-3, 3e-2], total_steps=steps, pct_start=0.1
    )
    with logger:
        for step in range(steps):
            logger.global_step = step
            x = patches.batch(8 if args.task == "blur" else 6)
            loss = (model(measure(A, x), prior=0.5) - x).square().mean().log()
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            schedule.step()
            logger.log_scalars({"train/psnr": -10 * loss.exp().log10()})
            logger.log_images({"train/truth": x})
    logger.enabled = False

    A, truth = operator_for(args.task, test_size), held_out(test_size)
    with torch.no_grad():
        b = measure(A, truth)
        learned = model(b, prior=0.5, operator=A)
        tikhonov = rk.solve(A, b, lam=rk.Optimal(truth), prior=0.5, tol=0).x
    for name, images in (("Tikhonov at the best λ", tikhonov), ("trained network", learned)):
        scores = list(map(psnr, images, truth))
        print(
            f"{name}: {sum(scores) / len(scores):.2f} dB ({', '.join(f'{s:.2f}' for s in scores)})"
        )
    save_rows(
        args.out / f"unrolled-{args.task}.png",
        truth,
        *[b] * (args.task == "blur"),
        tikhonov,
        learned,
    )


if __name__ == "__main__":
    main()
