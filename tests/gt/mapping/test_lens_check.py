"""A slightly wrong lens leaves a small residual, and a bias of many sigmas."""

from dataclasses import replace

import numpy as np
import pytest

from p365_core import Rig
from support.scenes.sites import GRIDS, PINHOLE, corridor_site, floor_site


def off_by(changes):
    lens = PINHOLE.cameras[0].lens
    parameters = lens.parameters + np.pad(changes, (0, 9 - len(changes)))
    return Rig.single(replace(lens, parameters=tuple(parameters)))


@pytest.mark.parametrize(
    ("site", "changes"),
    [(floor_site(), [3.6, 3.6]), (corridor_site(GRIDS, 0.5, 0, True), [0, 0, 0, 0, 0.005])],
    ids=["focal", "distortion"],
)
def test_a_wrong_lens_is_named_with_the_error_that_it_causes(tmp_path, site, changes):
    right = site.solve(tmp_path).summary
    assert right["lens_shift"] == 0 and not right["warnings"]
    result = replace(site, rig=off_by(changes)).solve(tmp_path, site.detect())
    error = np.median(site.errors(result)[0])
    assert error > 5 * result.summary["sigma_position_median"]
    assert result.summary["lens_shift"] == pytest.approx(error, rel=0.3)
    assert "another lens" in " ".join(result.summary["warnings"])
