import os
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings
from pynetdicom.dimse import DIMSEServiceProvider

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


@pytest.fixture(scope="session", autouse=True)
def pynetdicom_leaves_a_response_to_its_sender():
    """Where one request follows another at once, its reactor may wake late and take the second's response."""
    get_msg = DIMSEServiceProvider.get_msg

    def unless_paused(provider, block=False):
        is_paused = not provider.assoc._reactor_checkpoint.is_set()
        return (None, None) if is_paused and not block else get_msg(provider, block)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(DIMSEServiceProvider, "get_msg", unless_paused)
        yield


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
