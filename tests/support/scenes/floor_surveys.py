"""Simulated tape surveys of floor markers, for the tests and the benchmark."""

import numpy as np

from p365_core.formats.surveys import Distance

LAYOUTS = "scattered", "loop", "grid", "rectangle"


def layout(kind, random):
    """24 markers, as x + iy."""
    if kind == "scattered":
        return random.uniform(0, 20, 24) + 1j * random.uniform(0, 12, 24)
    if kind == "loop":
        turns = np.arange(24) * np.pi / 12
        return (9 * np.cos(turns) + 5j * np.sin(turns)) * random.uniform(0.9, 1.1, 24)
    if kind == "grid":
        return 3.048 * (np.arange(24) % 6 + 1j * (np.arange(24) // 6))
    return 3.048 * np.cumsum(np.repeat([1, 1j, -1, -1j], [8, 4, 8, 4]))


def tape(points, pairs, noise=0.002, seed=0):
    lengths = [abs(points[a] - points[b]) for a, b in pairs] + np.random.default_rng(seed).normal(
        0, noise, len(pairs)
    )
    return [
        Distance(f"M{a}", f"M{b}", float(length), None, line)
        for line, ((a, b), length) in enumerate(zip(pairs, lengths, strict=True), 2)
    ]


def survey(kind, seed, share=0.6, blunders=4, noise=0.002):
    """The true points, the distances, and the lines of the blunders, which are from 3 cm to 3 m."""
    random = np.random.default_rng([seed, LAYOUTS.index(kind)])
    points, pairs = layout(kind, random), np.column_stack(np.triu_indices(24, 1))
    distances = tape(points, random.permutation(pairs)[: round(share * len(pairs))], noise, seed)
    wrong = random.choice(len(distances), blunders, replace=False)
    for row in wrong:
        old, size = distances[row], 15 * noise * 100 ** random.random()
        length = old.length + size * (random.choice([-1, 1]) if old.length > 2 * size else 1)
        distances[row] = Distance(old.start, old.end, length, None, old.line)
    return points, distances, {distances[row].line for row in wrong}


def map_errors(truth, points):
    """After a rigid fit of the map or its mirror image. `points` are x + iy by name."""
    wanted, found = truth[[int(name[1:]) for name in points]], np.array(list(points.values()))
    wanted, found = wanted - wanted.mean(), found - found.mean()
    fits = (side * np.exp(1j * np.angle(np.vdot(side, wanted))) for side in (found, found.conj()))
    return min((np.abs(fit - wanted) for fit in fits), key=np.sum)


def write_distances(path, distances):
    path.write_text("from,to,distance\n" + "".join(f"{d.start},{d.end},{d.length:.5f}\n" for d in distances))
    return path
