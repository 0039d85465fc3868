"""Learn a Gaussian PSF's width, and λ, from pairs of sharp and blurred patches."""

import torch

import torch_randkrylov as rk

from .photographs import Patches, options

TRUE_WIDTH = 1.8
SHAPE = (1, 48, 48)


def main() -> None:
    args = options(__doc__).parse_args()
    camera, patches = rk.Blur(rk.gaussian_psf(TRUE_WIDTH), SHAPE), Patches(SHAPE[-1])
    log_width = torch.zeros((), requires_grad=True)
    layer = rk.Reconstruction(None, lam=0.1, learn_lam=True, max_iter=30)
    optimizer = torch.optim.Adam([log_width, *layer.parameters()], 0.05)
    steps = 30 if args.quick else 200
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        x = patches.batch(8)
        b = camera(x) + 0.005 * torch.randn_like(x)
        guess = rk.Blur(rk.gaussian_psf(log_width.exp(), size=17), SHAPE)
        loss = (layer(b, prior=0.5, operator=guess) - x).square().mean().log()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        if step % 25 == 0 or step == steps - 1:
            print(
                f"step {step}: λ {layer.lam:.4f}, width {TRUE_WIDTH}, learned {log_width.exp():.3f}"
            )


if __name__ == "__main__":
    main()
