"""Terminal lines that several commands print."""

from typing import Any


def clock_rows(summary: dict[str, Any], second: str) -> dict[str, str]:
    """The rows for a clock's offset, drift and confidence. The offset is added to the input `second`."""
    sigma = f" +- {1000 * summary['offset_sigma']:.2f} ms" if summary["offset_sigma"] else ""
    rows = {"Offset": f"{summary['offset']:.6f} s{sigma}, to add to {second}'s stamps"}
    if summary["drift"]:
        drift = f"{1e6 * summary['drift']:+.1f} +- {1e6 * summary['drift_sigma']:.1f} ppm"
        rows["Drift"] = f"{drift}; the offset is that at {second}'s {summary['at']:.1f} s"
    if summary["confidence"] is not None:
        rows["Confidence"] = f"{summary['confidence']:.2f}"
    return rows


def listed(values: list[float], digits: int) -> str:
    """Numbers with `digits` decimals, separated by spaces."""
    return " ".join(f"{value:.{digits}f}" for value in values)
