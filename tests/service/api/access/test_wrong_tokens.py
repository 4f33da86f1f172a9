from service.api.access import auditing
from service.api.access.auditing import WrongTokens
from tests.support.product.services import until
from tests.support.product.stores import open_store
from workers.database import audit_log


def test_past_the_limit_they_are_counted_and_none_is_lost(tmp_path):
    noted = WrongTokens(store := open_store(tmp_path))
    for number in range(1000):
        noted.note(f"2001:db8::{number}", "GET /")
    noted.end_period()
    noted.note("2001:db8::1", "GET /jobs")
    newest, count, *listed = audit_log.entries(store.database, 2000)
    assert (newest.target, count.action, count.target, len(listed)) == (
        "GET /jobs",
        "more-wrong-tokens",
        "900",
        100,
    )


def test_a_period_ends_by_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(auditing, "_PERIOD_SECONDS", 0.2)
    noted = WrongTokens(store := open_store(tmp_path))
    until(lambda: noted.note("::1", "GET /") or len(audit_log.entries(store.database, 9)) > 5)
