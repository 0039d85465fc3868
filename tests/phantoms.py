"""Disks and balls, whose projections are known without any of the package's operators."""

import numpy as np

# x, y and radius in half sides of the image, and the density.
DISKS = np.array(
    [[0.05, 0, 0.7, 1], [-0.3, 0.2, 0.2, 1], [0.3, -0.25, 0.15, -0.6], [0.2, 0.4, 0.08, 1.5]]
)


def picture(size, disks=DISKS):
    y, x = (np.indices((4 * size, 4 * size)) + 0.5) / (2 * size) - 1
    fine = sum(density * (np.hypot(x - cx, y + cy) < r) for cx, cy, r, density in disks)
    return fine.reshape(size, 4, size, 4).mean((1, 3))


def sinogram(size, degrees, detectors=None, offset=0.0, source=np.inf, disks=DISKS):
    """In pixels, with a fan's detector through the axis, and averaged over each detector."""
    detectors = detectors or size
    places = (np.arange(4 * detectors) + 0.5) / 4 - detectors / 2 - offset
    fan = np.arctan(places / source)
    turn, distance = np.radians(degrees)[:, None] - fan, places * np.cos(fan) * 2 / size
    chords = sum(
        density * np.sqrt((r**2 - (distance - x * np.cos(turn) - y * np.sin(turn)) ** 2).clip(0))
        for x, y, r, density in disks
    )
    return size * chords.reshape(-1, detectors, 4).mean(2)


# x, y, z and radius in half sides, and the density.
BALLS = np.array(
    [
        [0.3, 0.1, 0.4, 0.25, 1],
        [-0.25, -0.2, -0.3, 0.3, 2],
        [0, 0.4, 0, 0.12, 3],
        [0, 0, 0, 0.85, 1],
    ]
)


def volume(size):
    z, y, x = (np.indices((2 * size,) * 3) + 0.5) / size - 1
    fine = sum(d * ((x - a) ** 2 + (y + b) ** 2 + (z + c) ** 2 < r**2) for a, b, c, r, d in BALLS)
    return fine.reshape((size, 2) * 3).mean((1, 3, 5))


def cone_views(size, degrees, source):
    """``(angles, size, size)``, with the detector through the axis."""
    places, turn = (np.arange(2 * size) + 0.5) / size - 1, np.radians(degrees)[:, None, None]
    rays = np.stack(np.broadcast_arrays(places, distance := 2 * source / size, -places[:, None]))
    rays, chords = rays / np.linalg.norm(rays, axis=0), 0
    for x, y, z, r, density in BALLS:
        seen = (
            x * np.cos(turn) + y * np.sin(turn),
            y * np.cos(turn) - x * np.sin(turn) + distance,
            z,
        )
        along = sum(each * ray for each, ray in zip(seen, rays, strict=True))
        chords += density * np.sqrt((r**2 + along**2 - sum(each**2 for each in seen)).clip(0))
    return size * chords.reshape(-1, size, 2, size, 2).mean((2, 4))


def noisy(values, level, seed=0):
    return values + level * values.std() * np.random.default_rng(seed).standard_normal(values.shape)
