import pytest


@pytest.fixture
def codes(caplog):
    """Returns the codes of the warnings that the test has caused so far."""
    return lambda: [record.code for record in caplog.records]
