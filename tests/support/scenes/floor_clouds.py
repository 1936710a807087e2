"""Clouds drawn from a plan's pixels, written without the code that aligns them. Points are x + iy."""

import cv2
import numpy as np

KINDS = "solid", "outline", "seen"


class Walls:
    """`solid` is any wall pixel, `outline` one on an edge, `seen` the first on a ray from indoors."""

    def __init__(self, mask, resolution=0.01):
        self.mask, self.resolution = mask, resolution
        edge = cv2.subtract(mask, cv2.erode(mask, cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))))
        self.pools = {"solid": self._centres(mask), "outline": self._centres(edge)}

    def _centres(self, mask):
        column, row = cv2.findNonZero(mask).reshape(-1, 2).T
        return (column + 0.5 + 1j * (len(mask) - row - 0.5)) * self.resolution

    def _hits(self, points):
        row = (len(self.mask) - points.imag / self.resolution).astype(int).clip(0, len(self.mask) - 1)
        return self.mask[row, (points.real / self.resolution).astype(int).clip(0, self.mask.shape[1] - 1)] > 0

    def _seen(self, random, pool, count):
        """Eyes stand between two walls, which is mostly indoors."""
        eyes = random.choice(pool, (80, 2)).mean(1)
        eyes = random.choice(eyes[~self._hits(eyes)], 3 * count)
        rays = np.exp(2j * np.pi * random.random(len(eyes)))
        ranges, flying = np.zeros(len(eyes)), np.arange(len(eyes))
        for _ in range(240):
            ranges[flying] += 0.05
            flying = flying[~self._hits(eyes[flying] + ranges[flying] * rays[flying])]
        for step in 0.05 / 2 ** np.arange(1, 7):
            ranges += np.where(self._hits(eyes + ranges * rays), -step, step)
        return np.delete(eyes + ranges * rays, flying)[:count]

    def cloud(self, random, kind, count=4000, radius=np.inf, noise=0.02):
        """Within `radius` of a wall point, and a fifth of it clutter."""
        pool = self.pools.get(kind, self.pools["outline"])
        pool = pool[random.integers(len(pool), size=200_000)]
        pool = pool[np.abs(pool - pool[0]) < radius]
        count, extra = count - count // 5, count // 5
        points = self._seen(random, pool, count) if kind == "seen" else random.choice(pool, count)
        points = points + noise * (random.normal(size=(len(points), 2)) @ (1, 1j))
        x, y = (
            random.uniform(v.min(), v.max(), extra * len(points) // count) for v in (points.real, points.imag)
        )
        return np.concatenate([points, x + 1j * y])


def displaced(random, points, about_origin):
    """Moved by 1 m, 2 deg and 0.5 %, each in a random direction."""
    signs, pivot = random.choice([-1, 1], 2), 0 if about_origin else points.mean()
    turn = (1 + 0.005 * signs[0]) * np.exp(1j * np.radians(2) * signs[1])
    return pivot + turn * (points - pivot) + np.exp(2j * np.pi * random.random())


def with_heights(random, points):
    return np.stack([points.real, points.imag, random.uniform(0.1, 2.6, len(points))], 1)


def placed(summary, points):
    return summary["scale"] * np.exp(1j * summary["yaw"]) * points + complex(*summary["translation"])
