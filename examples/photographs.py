"""What the training examples share: scikit-image's photographs, a denoiser and the options."""

import argparse
from pathlib import Path

import skimage.data
import torch
from skimage.metrics import peak_signal_noise_ratio
from torch import Tensor, nn
from torchvision.transforms import v2
from torchvision.utils import save_image

TRAINING = ("astronaut", "coffee", "rocket", "brick", "immunohistochemistry", "page", "gravel")
HELD_OUT = ("camera", "chelsea", "coins")


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--quick", action="store_true", help="a few steps, only to see that it runs"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("out"), help="the folder for pictures and logs"
    )
    torch.manual_seed(0)
    return parser


def load(name: str) -> Tensor:
    """A photograph as ``(1, H, W)`` in [0, 1]."""
    steps = v2.Compose([v2.ToImage(), v2.Grayscale(), v2.ToDtype(torch.float32, scale=True)])
    return steps(getattr(skimage.data, name)()).as_subclass(Tensor)


def held_out(size: int) -> Tensor:
    crop = v2.Compose([v2.Resize(size), v2.CenterCrop(size)])
    return torch.stack([crop(load(name)) for name in HELD_OUT])


class Patches:
    """Random crops of the training photographs."""

    def __init__(self, size: int) -> None:
        self.images = [load(name) for name in TRAINING]
        self.augment = v2.Compose(
            [
                v2.RandomResizedCrop(size, scale=(0.02, 0.5)),
                v2.RandomHorizontalFlip(),
                v2.RandomVerticalFlip(),
                v2.RandomInvert(),
            ]
        )

    def batch(self, count: int) -> Tensor:
        return torch.stack(
            [self.augment(self.images[i]) for i in torch.randint(len(self.images), (count,))]
        )


class Denoiser(nn.Module):
    """A small residual network that starts as the identity."""

    def __init__(self, width: int = 24, depth: int = 5, channels: int = 1) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs in [channels] + [width] * (depth - 2):
            convolution = nn.Conv2d(inputs, width, 3, padding=1, padding_mode="replicate")
            nn.init.kaiming_normal_(convolution.weight)
            layers += [convolution, nn.ReLU()]
        last = nn.Conv2d(width, channels, 3, padding=1, padding_mode="replicate")
        nn.init.zeros_(last.weight)
        self.correction = nn.Sequential(*layers, last)

    def forward(self, x: Tensor) -> Tensor:
        return x + 0.2 * self.correction(2 * x - 1)


def psnr(x: Tensor, truth: Tensor) -> float:
    return peak_signal_noise_ratio(truth.numpy(), x.detach().numpy(), data_range=1)


def save_rows(path: Path, *columns: Tensor) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    save_image(torch.stack(columns, 1).flatten(0, 1), path, nrow=len(columns), pad_value=1)
    print(f"wrote {path}")
