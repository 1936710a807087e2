"""How alike two evenly sampled signals are at every lag."""

import numpy as np

from p365_core.arrays import Floats


def correlations(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Pearson's r and the count of shared cells, for each lag from 1 - len(b) to len(a) - 1.

    Signals have a spread near 1, and NaN in gaps. Vectors (n, k) are compared under the rotation that
    suits each lag best.
    """
    count = len(a) + len(b) - 1
    size = 1 << count.bit_length()
    (in_a, of_a, power_a), (in_b, of_b, power_b) = _spectra(a, size), _spectra(b[::-1], size)

    def summed(spectrum: Floats) -> Floats:
        return np.fft.irfft(spectrum, size)[..., :count]

    shared = summed(in_a * in_b).round().clip(1)
    sum_a, sum_b = summed(of_a * in_b), summed(in_a * of_b)
    floor = 1e-3 * shared  # a stretch at rest must not match another by its rounding noise
    spread_a = np.maximum(summed(power_a * in_b) - (sum_a**2).sum(0) / shared, floor)
    spread_b = np.maximum(summed(in_a * power_b) - (sum_b**2).sum(0) / shared, floor)
    products = summed(of_a[:, None] * of_b) - sum_a[:, None] * sum_b / shared
    return _best_trace(np.moveaxis(products, -1, 0)) / np.sqrt(spread_a * spread_b), shared


def _spectra(signal: Floats, size: int) -> list[Floats]:
    rows = signal.reshape(len(signal), -1).T
    known = np.nan_to_num(rows)
    return [np.fft.rfft(part, size) for part in (np.isfinite(rows[0]), known, (known**2).sum(0))]


def _best_trace(products: Floats) -> Floats:
    """The largest trace that a rotation can give each matrix."""
    if products.shape[1] == 1:
        return products[:, 0, 0]
    values = np.linalg.svd(products, compute_uv=False)
    return np.asarray(values[:, :-1].sum(1) + values[:, -1] * np.sign(np.linalg.det(products)))
