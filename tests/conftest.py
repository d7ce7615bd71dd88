import os

import pytest
from hypothesis import settings

# Tests run side by side; a BLAS thread pool in each process only gets in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

pytest_plugins = ["tests.support.kafka"]

# A test that needs one of these waits for servers, and so is slow unless it is marked `quick`.
SLOW_FIXTURES = {"kafka", "broker", "browser", "viewer"}


@pytest.hookimpl(tryfirst=True)  # Before `-m` chooses among the tests.
def pytest_collection_modifyitems(items):
    for item in items:
        if SLOW_FIXTURES.intersection(item.fixturenames) and not item.get_closest_marker("quick"):
            item.add_marker(pytest.mark.slow)
