from dataclasses import replace

import pytest

from tests.fuzz import engine, faulty

TARGET = engine.Target("faulty", lambda _: [faulty.SEED], faulty.refuses, refusals=(ValueError,))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"call": faulty.raises}, "KeyError"),
        ({"call": faulty.refuses_without_a_cause}, "names no cause"),
        ({"call": faulty.crashes}, "status -9"),
        ({"call": faulty.hangs, "seconds": 0.2}, "no end after"),
        ({"call": faulty.allocates}, "MemoryError"),
    ],
)
def test_a_fault_is_reported_with_what_replays_it(changes, cause):
    (failure,) = engine.run(replace(TARGET, **changes), seed=3, numbers=[7]).failures
    assert cause in failure.cause
    assert "faulty --seed 3 --replay 7" in str(failure)
    assert failure.data == engine.input_of(TARGET, [faulty.SEED], 3, 7)


def test_a_refusal_with_a_cause_passes():
    report = engine.run(TARGET, numbers=range(200))
    assert (report.failures, report.refusals > 100) == ([], True)
