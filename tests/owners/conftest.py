import pytest

from tests.support.network import processes


@pytest.fixture
def start():
    with processes() as start:
        yield start
