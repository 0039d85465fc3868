"""Plug-and-play inside deepinv, with its data step solved by torch_randkrylov."""

import deepinv
import torch

import torch_randkrylov as rk
from torch_randkrylov.deepinv import KrylovFidelity, KrylovReconstructor

from .photographs import held_out, options, psnr, save_rows

NOISE = 0.01


@torch.no_grad()
def main() -> None:
    args = options(__doc__).parse_args()
    truth, psf = held_out(128 if args.quick else 256), rk.motion_psf(11, 30)[None, None]
    noise = deepinv.physics.GaussianNoise(NOISE)
    physics = deepinv.physics.Blur(psf, padding="reflect", use_fft=True, noise_model=noise)
    y = physics(truth)

    automatic = KrylovReconstructor()(y, physics)
    # This denoiser needs no downloaded weights; any deepinv denoiser fits here.
    prior = deepinv.optim.PnP(deepinv.models.TVDenoiser(n_it_max=40))
    solver = deepinv.optim.HQS(
        data_fidelity=KrylovFidelity(),
        prior=prior,
        stepsize=20.0,
        sigma_denoiser=0.014,
        max_iter=5 if args.quick else 15,
    )
    plugged = solver(y, physics)

    for name, x in (("data", y), ("automatic λ", automatic), ("plug-and-play", plugged)):
        print(f"{name}: {psnr(x, truth):.2f} dB")
    save_rows(args.out / "deepinv-pnp.png", truth, y, automatic, plugged)


if __name__ == "__main__":
    main()
