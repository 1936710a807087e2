"""The order in which people number files: 2 before 10."""

import re


def natural_key(name: str) -> list[str | int]:
    return [int(part) if at % 2 else part.casefold() for at, part in enumerate(re.split(r"([0-9]+)", name))]
