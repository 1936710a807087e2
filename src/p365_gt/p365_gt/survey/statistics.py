"""When a sum of squares is too large for chance."""

import math


def chi_square_limit(freedom: float) -> float:
    """What chance exceeds once in a thousand times (Wilson and Hilferty)."""
    if freedom < 0.5:
        return math.inf
    return freedom * (1 - 2 / (9 * freedom) + 3.1 * math.sqrt(2 / (9 * freedom))) ** 3
