import pytest

from tests.fuzz import engine

TARGETS = engine.all_targets()


@pytest.mark.parametrize("name", TARGETS)
def test_a_mutated_input_ends_in_a_result_or_a_clear_refusal(name):
    report = engine.run(TARGETS[name], numbers=range(TARGETS[name].quick_inputs))
    assert not report.failures, "\n\n".join(map(str, report.failures))
