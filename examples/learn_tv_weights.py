"""Learn where total variation is to smooth, beside the best single λ.

python -m examples.learn_tv_weights, then: tensorboard --logdir out/runs
"""

import torch
from torch import Tensor, nn

import torch_randkrylov as rk

from .photographs import Patches, held_out, options, psnr, save_rows

PSF, NOISE, LAM = rk.motion_psf(3, 30), 0.06, 0.3


class WeightMap(nn.Module):
    """A weight for each pixel's variation, from the data. It starts at 1."""

    def __init__(self, width: int = 24) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, spread in ((1, 1), (width, 1), (width, 2), (width, 2), (width, 1)):
            convolution = nn.Conv2d(inputs, width, 3, 1, spread, spread, padding_mode="replicate")
            nn.init.kaiming_normal_(convolution.weight)
            nn.init.zeros_(convolution.bias)
            layers += [convolution, nn.LeakyReLU(0.2)]
        last = nn.Conv2d(width, 1, 1)
        nn.init.zeros_(last.weight), nn.init.zeros_(last.bias)
        self.layers = nn.Sequential(*layers, last)

    def forward(self, x: Tensor) -> Tensor:
        detail = x - nn.functional.avg_pool2d(x, 5, 1, 2, count_include_pad=False)
        return (3 * torch.tanh(self.layers(8 * detail) / 3)).exp()


def measured(x: Tensor) -> tuple[rk.Blur, Tensor]:
    A = rk.Blur(PSF, x.shape[1:], "circular")
    return A, A(x) + NOISE * torch.randn_like(x)


def reconstructed(
    network: WeightMap, A: rk.Blur, b: Tensor, **options: int
) -> tuple[Tensor, Tensor]:
    weights = network(b)
    penalty = rk.TotalVariation(weights=weights)
    return rk.solve(A, b, lam=LAM, penalty=penalty, **options).x, weights


def mean_psnr(images: Tensor, truth: Tensor) -> float:
    return sum(map(psnr, images, truth)) / len(truth)


def main() -> None:
    args = options(__doc__).parse_args()
    steps, truth = (3, held_out(64)) if args.quick else (2400, held_out(256))
    test = measured(truth)
    singles = (rk.solve(*test, lam=LAM * 1.07**k, penalty="tv").x for k in range(-8, 3))
    single = max(singles, key=lambda x: mean_psnr(x, truth))

    network, patches = WeightMap(), Patches(40)
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, 4e-3, total_steps=steps, pct_start=0.1
    )
    folder = args.out / "runs" / "tv-weights"
    with rk.TensorBoardLogger(folder, every=10, image_every=50, value_range=(0, 1)) as logger:
        for step in range(steps):
            logger.global_step = step
            patch = patches.batch(8)
            # Few plain steps leave the edges a little rounded, which makes for a cheap gradient.
            x, weights = reconstructed(network, *measured(patch), max_iter=25)
            loss = (x - patch).square().mean((1, 2, 3)).log().mean()
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimizer.step()
            schedule.step()
            logger.log_scalars({"train/psnr": -10 * loss.exp().log10()})
            logger.log_images({"train/image": x, "train/weights": weights / (1 + weights)})
            if step % 100 == 0 or step == steps - 1:
                with torch.no_grad():
                    learned, weights = reconstructed(network, *test)
                scores = {"best single λ": single, "learned weights": learned}
                scores = {name: mean_psnr(images, truth) for name, images in scores.items()}
                # Between the logger's intervals nothing would be written.
                logger.global_step = round(step, -1)
                logger.log_scalars({f"held out/{name}": value for name, value in scores.items()})
    for name, value in scores.items():
        print(f"{name}: {value:.2f} dB")
    save_rows(args.out / "tv-weights.png", truth, test[1], single, learned, weights / (1 + weights))


if __name__ == "__main__":
    main()
