"""The thresholds by which a result is judged. Importing this is cheap."""

from p365_core.runtime.errors import InputError

DEFAULT_MAX_SIGMA = 0.05  # metres


def check_max_sigma(max_sigma: float) -> None:
    """Refuse a `--max-sigma` that is no positive length."""
    if not 0 < max_sigma < 1000:
        raise InputError.at(
            "--max-sigma", f"{max_sigma} is not a usable length", "Give metres, such as 0.01."
        )
