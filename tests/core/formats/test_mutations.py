"""Any change to a valid file gives a result or an InputError."""

import os
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from p365_core.runtime.errors import InputError
from support.files.parser_samples import SAMPLES, written

EXAMPLES = int(os.environ.get("P365_MUTATIONS", "40"))
WORDS = [
    *(
        "0",
        "-1",
        "0.5",
        "1e308",
        "-1e999",
        "1e-320",
        "9" * 19,
        "9" * 400,
        "nan",
        ".nan",
        "inf",
        "1,234",
        "²",
        "٣",
    ),
    *(
        "",
        " ",
        "\n",
        "\r",
        "\t",
        ",",
        ";",
        '"',
        "#",
        ":",
        "- ",
        "[",
        "]",
        "[]",
        "{}",
        "[[1]]",
        "null",
        "true",
    ),
    *(
        "&a ",
        "*a",
        "!!set ",
        "!!binary ",
        "x",
        "[ms]",
        "#N/A",
        "é",
        "\0",
        "\ufeff",
        "\x1a",
        "\u2028",
        "\\ud800",
    ),
]


def mutated(content, generator):
    """Whole words and lines change too, since a changed byte seldom gets past the first check."""
    for _ in range(generator.integers(1, 4)):
        unit = (rb"[-\w.]+", rb"[-\w.]+", rb"[^\n]*\n", rb"(?s).", rb"\[[^\[\]]*\]|\{[^{}]*\}")
        spans = [found.span() for found in re.finditer(unit[generator.integers(5)], content)] or [(0, 0)]
        (start, stop), other = (spans[index] for index in generator.integers(len(spans), size=2))
        word, kind = WORDS[generator.integers(len(WORDS))].encode(), generator.integers(10)
        news = [word + content[start:stop], content[slice(*other)], generator.bytes(1), b"", *[word] * 6]
        content = content[:start] + (b"" if generator.random() < 0.05 else news[kind] + content[stop:])
    return content


@pytest.mark.parametrize("name", SAMPLES)
def test_any_mutation_gives_a_result_or_an_input_error(tmp_path, name):
    (read, sample), path = SAMPLES[name], tmp_path / name
    valid = written(path, sample)
    assert read(path) is not None

    @settings(
        derandomize=True,
        database=None,
        deadline=None,
        max_examples=EXAMPLES,
        suppress_health_check=list(HealthCheck),
    )
    @given(st.integers(0, 2**32).map(lambda seed: mutated(valid, np.random.default_rng(seed))))
    def check(content):
        path.write_bytes(content)
        with suppress(InputError):
            read(path)

    check()
