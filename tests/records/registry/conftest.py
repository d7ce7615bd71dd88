import pytest

from tests.support.registry import local_registry


@pytest.fixture
def registry():
    with local_registry() as running:
        yield running
