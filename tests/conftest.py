import os
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from tests.support.product.services import Running

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With PACSPRESS_NO_SKIP set, as in CI, a skipped test fails."""
    report = yield
    if report.skipped and os.environ.get("PACSPRESS_NO_SKIP"):
        report.outcome = "failed"
        report.longrepr = f"no test may skip here: {report.longrepr}"
    return report


@pytest.fixture
def serve(tmp_path):
    """Starts a service of the test's own: `serve(config, ...)`, as `Running` takes them."""
    with ExitStack() as running:
        yield lambda *given, name="site", **named: running.enter_context(
            Running(tmp_path / name, *given, **named)
        )


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One service with no settings, shared by the tests that only add jobs of their own to it."""
    with Running(tmp_path_factory.mktemp("service"), workers=2) as running:
        yield running
