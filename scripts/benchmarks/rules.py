"""Every rule for λ against the best fixed λ, over many kinds of image, operator and noise."""

import collections
import io
import itertools
from collections.abc import Iterator

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import torch_randkrylov as rk
from torch_randkrylov.imaging.problems import add_noise, layered_earth, relative_error, star_field

from .measure import Bench, photograph, table

LEVELS = (0.001, 0.01, 0.03, 0.1)


class Flat(rk.LinearOperator):
    """Hides an operator's shapes and kind, as a plain matrix would."""

    def __init__(self, operator: rk.LinearOperator) -> None:
        super().__init__(int(np.prod(operator.in_shape)), int(np.prod(operator.out_shape)))
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x.unflatten(-1, self.operator.in_shape)).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y.unflatten(-1, self.operator.out_shape)).flatten(-2)


def scenes(bench: Bench) -> Iterator[tuple[str, rk.LinearOperator, Tensor]]:
    """Apart from the phantoms, none of this served to set the white-noise fit's constants."""
    n, small = bench.size(256), bench.size(112)
    images = {
        name: photograph(name, n) for name in ("chelsea", "coffee", "rocket", "page", "gravel")
    }
    psfs = {
        "Gaussian 1.3": rk.gaussian_psf(1.3),
        "Gaussian 3": rk.gaussian_psf(3),
        "defocus": rk.defocus_psf(5),
        "motion": rk.motion_psf(12, 65),
    }
    for (name, image), (kind, psf) in itertools.product(
        (images | {"stars": star_field(n, 7)}).items(), psfs.items()
    ):
        yield f"{name}, {kind}", rk.Blur(psf, (n, n)), image
    scanners = {
        "seismic": rk.RayTracing.seismic(small, small, 2 * small),
        "CT, 18 angles": rk.RayTracing.parallel_beam(small, range(0, 180, 10), small * 3 // 2),
        "fan CT, 36 angles": rk.RayTracing.fan_beam(
            small, range(0, 360, 10), small * 3 // 2, source_distance=2 * small
        ),
    }
    bodies = {
        "layers": layered_earth(small),
        "Shepp-Logan": photograph("shepp_logan_phantom", small),
    }
    for (name, body), (kind, A) in itertools.product(bodies.items(), scanners.items()):
        yield f"{name}, {kind}", A, body


def measurements(clean: Tensor, seed: int) -> Iterator[tuple[str, str, Tensor]]:
    for level in LEVELS:
        yield "white noise", f"{level:.1%}", add_noise(clean, level, seed)[0]
    yield "flat vectors, 1% white", "", add_noise(clean, 0.01, seed + 1)[0].flatten()
    peak = clean.max()
    pixels = (255 * clean / peak).round().clamp(0, 255)
    yield "8-bit", "", pixels * peak / 255
    Image.fromarray(pixels.byte().cpu().numpy()).save(file := io.BytesIO(), "JPEG", quality=85)
    yield (
        "JPEG, quality 85",
        "",
        torch.from_numpy(np.array(Image.open(file))).to(clean) * peak / 255,
    )
    counts = torch.poisson(
        1000 * (clean / peak).clamp(min=0).cpu(), torch.Generator().manual_seed(seed)
    )
    yield "Poisson, peak 1000", "", counts.to(clean) * peak / 1000
    yield "noise-free", "", clean


def grid(bench: Bench) -> None:
    ratios: dict[str, dict[str, list[tuple[float, str]]]] = collections.defaultdict(
        lambda: collections.defaultdict(list)
    )
    for seed, (name, A, truth) in enumerate(
        itertools.islice(scenes(bench), 1 if bench.quick else None)
    ):
        A, truth = A.to(bench.device), truth.to(bench.device)
        clean = A(truth)
        for kind, detail, b in measurements(clean, 100 + 2 * seed):
            operator, x = (Flat(A), truth.flatten()) if b.ndim == 1 else (A, truth)
            best = relative_error(rk.solve(operator, b, lam=rk.Optimal(x), tol=0).x, x)
            rules = {f'`"{rule}"`': rule for rule in ("auto", "gcv", "wgcv")}
            rules["`Discrepancy`, true noise"] = rk.Discrepancy(
                (b.flatten() - clean.flatten()).norm()
            )
            for label, rule in rules.items():
                ratios[kind][label].append(
                    (
                        relative_error(rk.solve(operator, b, lam=rule).x, x) / best,
                        f"{name} {detail}",
                    )
                )
    rows = [
        [
            kind,
            len(found['`"auto"`']),
            *(
                f"{np.median([r for r, _ in each]):.3f} / {max(each)[0]:.2f}"
                for each in found.values()
            ),
        ]
        for kind, found in ratios.items()
    ]
    table("Error ÷ the best fixed λ's error: median / worst", ["data", "cases", *rules], rows)
    print(
        "\nWorst for auto:",
        "; ".join(
            f"{kind}: {max(found[next(iter(rules))])[1].strip()}" for kind, found in ratios.items()
        ),
    )
