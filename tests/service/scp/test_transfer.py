import threading

from service.scp.transfer import Transfer


def test_an_operation_that_is_busy_goes_on_responding():
    responses = threading.Semaphore(0)
    with Transfer(None, {}, None).repeating(responses.release, 0.001):
        assert all(responses.acquire(timeout=30) for _ in range(3))
