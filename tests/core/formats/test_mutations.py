"""Any change to a valid file gives a result or an InputError."""

import os
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from p365_core.runtime.errors import InputError
from support.files.parser_samples import SAMPLES, mutated, written

EXAMPLES = int(os.environ.get("P365_MUTATIONS", "40"))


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
