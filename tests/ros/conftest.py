"""The tests of this folder run real nodes. Without ROS each file is skipped before it is imported."""

import pytest

from support.ros import graph, why_no_ros


class _RosModule(pytest.Module):
    def collect(self):
        if reason := why_no_ros():
            pytest.skip(reason, allow_module_level=True)
        return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    return _RosModule.from_parent(parent, path=module_path)


@pytest.fixture
def ros(tmp_path_factory):
    """A `support.ros.Graph` of this test's own."""
    with graph(tmp_path_factory.mktemp("ros")) as opened:
        yield opened
