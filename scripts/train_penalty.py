"""Trains the weights behind ``penalty="learned"``, through the layer and with its automatic λ.

    python scripts/train_penalty.py torch_randkrylov/objective/penalties/learned.json

Each step simulates a blur, a scan or plain noise on two crops, and lowers the logarithm of their
reconstructions' squared error. It needs scikit-image, whose pictures it uses.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import scipy.ndimage
import skimage
import torch
from torch import Tensor

import torch_randkrylov as rk

# By their names in skimage.data, with the credit that it gives. All others are left for testing.
PICTURES = {
    "brick": "CC0, CC0Textures",
    "chelsea": "CC0, Stefan van der Walt",
    "coffee": "CC0, Rachel Michetti",
    "grass": "CC0, linolafett",
    "horse": "CC0, Andreas Preuss",
    "hubble_deep_field": "public domain, NASA",
    "retina": "CC0, Mikael Häggström",
    "rocket": "public domain, SpaceX",
    "text": "public domain, Wikimedia Commons",
}
# Everyday scenes are drawn more often than textures.
SHARES = {"chelsea": 3, "coffee": 5, "rocket": 3, "horse": 0.3, "hubble_deep_field": 0.5}
SIZE, BATCH = 88, 2
# Flat shapes gain many more decibels than photographs do, and would otherwise decide alone.
WEIGHT_OF_SHAPES = 0.4


class Problems:
    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.pictures = [skimage.img_as_float32(getattr(skimage.data, n)()) for n in PICTURES]
        shares = np.array([SHARES.get(name, 1) for name in PICTURES])
        self.shares = shares / shares.sum()

    def between(self, low: float, high: float) -> float:
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def crop(self) -> np.ndarray:
        random = self.random
        picture = self.pictures[random.choice(len(self.pictures), p=self.shares)]
        side = round(self.between(SIZE, min(picture.shape[:2])))
        top, left = (random.integers(n - side + 1) for n in picture.shape[:2])
        crop = picture[top : top + side, left : left + side]
        crop = crop @ random.dirichlet([1, 2, 1]) if crop.ndim == 3 else crop
        crop = skimage.transform.resize(crop, (SIZE, SIZE), order=3)
        crop = np.rot90(crop.T if random.random() < 0.5 else crop, random.integers(4))
        return crop if crop.std() > 0.04 else self.crop()

    def shapes(self) -> np.ndarray:
        random, fineness = self.random, self.random.choice([1, 2])
        image = np.zeros((fineness * SIZE,) * 2)
        for radius in np.sort(random.uniform(0.14, 0.65, random.integers(6, 16)) ** 2)[::-1]:
            centre = len(image) * (0.5 + (0.5 - radius) * random.uniform(-0.8, 0.8, 2))
            radii = len(image) * radius * random.uniform(0.5, 1, 2)
            inside = skimage.draw.ellipse(*centre, *radii, image.shape, random.uniform(0, 3))
            image[inside] = random.random() ** 2
        return skimage.transform.downscale_local_mean(image, fineness)

    def shake(self) -> Tensor:
        path = self.random.normal(size=(200, 2)).cumsum(0)
        path = scipy.ndimage.gaussian_filter1d(path, 10, axis=0)
        path = (path - path.mean(0)) * self.between(4, 9) / np.abs(path - path.mean(0)).max()
        psf = np.histogram2d(*path.T, 21, [(-10.5, 10.5)] * 2)[0]
        return torch.tensor(scipy.ndimage.gaussian_filter(psf / psf.sum(), 0.5)).float()

    def psf(self) -> Tensor:
        kind = self.random.integers(5)
        if kind == 0:
            return rk.gaussian_psf(self.between(0.8, 2.6))
        if kind == 1:
            return rk.defocus_psf(self.between(2, 6))
        if kind == 2:
            return rk.motion_psf(self.between(5, 19), self.random.uniform(0, 180))
        return self.shake() if kind == 3 else rk.gaussian_psf(self.between(0.4, 2))

    def draw(self) -> tuple[rk.LinearOperator, Tensor, Tensor, float]:
        """The operator, the data, the truth and the weight of its loss."""
        random = self.random
        is_scan = random.random() < 0.2
        has_shapes = random.random() < (0.6 if is_scan else 0.08)
        images = [self.shapes() if has_shapes else self.crop() for _ in range(BATCH)]
        truth = torch.tensor(np.stack(images)).float()
        if is_scan:
            angles = np.linspace(0, 180, round(self.between(12, 60)), endpoint=False)
            A = rk.RayTracing.parallel_beam(SIZE, angles + random.uniform(0, 180), 125)
            level = self.between(0.003, 0.03) * A(truth).square().mean().sqrt()
        else:
            A, level = rk.Blur(self.psf(), (SIZE, SIZE), "circular"), self.between(0.002, 0.04)
        noise = torch.tensor(random.normal(size=(BATCH, *A.out_shape))).float()
        return A, A(truth) + level * noise, truth, WEIGHT_OF_SHAPES if has_shapes else 1


def save(penalty: rk.LearnedPenalty, path: Path, steps: int, seed: int) -> None:
    provenance = {
        "made_by": f"scripts/train_penalty.py --steps {steps} --seed {seed}",
        "pictures_of_scikit_image": PICTURES,
        "other_pictures": "random ellipses, drawn by that script",
    }
    values = {k: v.double().round(decimals=5).tolist() for k, v in penalty.state_dict().items()}
    path.write_text(json.dumps({"provenance": provenance, "values": values}) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=1600)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    problems, penalty = Problems(given.seed), rk.LearnedPenalty(pretrained=False)
    layer = rk.Reconstruction(
        None, lam="auto", penalty=penalty, max_iter=60, tol=3e-3, backward="implicit"
    )
    potentials = [each for each in penalty.parameters() if each is not penalty.filters]
    optimizer = torch.optim.Adam(
        [{"params": [penalty.filters], "lr": 4e-3}, {"params": potentials, "lr": 4e-2}]
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, given.steps)
    losses = []
    for step in range(1, given.steps + 1):
        A, b, truth, weight = problems.draw()
        optimizer.zero_grad()
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", rk.AccuracyWarning)
            loss = (layer(b, operator=A) - truth).square().mean((1, 2)).log10().mean()
            loss.backward()
        if not doubts:
            torch.nn.utils.clip_grad_norm_(penalty.parameters(), 0.1)
            for parameter in penalty.parameters():
                parameter.grad *= weight
            optimizer.step()
            losses.append(loss.item())
        schedule.step()
        if step % 100 == 0 or step == given.steps:
            print(f"step {step}: {-10 * np.mean(losses):.2f} dB over {len(losses)} sound gradients")
            losses.clear()
            save(penalty, given.output, given.steps, given.seed)


if __name__ == "__main__":
    main()
