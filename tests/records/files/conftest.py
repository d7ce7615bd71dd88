import pytest

from tests.support.files import write


@pytest.fixture
def save(tmp_path):
    return lambda content, name="table": write(tmp_path / name, content)
