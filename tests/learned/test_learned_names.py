"""What holds with or without the learned extra."""

import pytest

from p365_core.runtime.errors import InputError
from p365_gt.sfm.features import learned


@pytest.mark.parametrize("loader", ["retrieval", "person_masker", "features", "wall_segmenter"])
def test_without_the_extra_there_is_one_clear_error(monkeypatch, loader):
    monkeypatch.setattr(learned, "find_spec", lambda package: None)
    with pytest.raises(InputError, match=r"^some/model: .*learned extra.*pip install"):
        getattr(learned, f"load_{loader}")("some/model")
