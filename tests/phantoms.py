"""Disks, whose projections are known without any of the package's operators."""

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


def noisy(values, level, seed=0):
    return values + level * values.std() * np.random.default_rng(seed).standard_normal(values.shape)
