"""Random histories of an archive, against a model of what it must serve.

To cover a new kind of event, add a rule that does it to the archive and notes its effect in `Held`.
A rule's precondition may depend on the model only, so that the seed alone decides the history.
"""

from dataclasses import dataclass

import pydicom
import pytest
from hypothesis import Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.support.product.archive import SYNTAXES, Archive, image, in_syntax, with_other_pixels
from tests.support.product.protocols import require_served

SEED, HISTORIES, STEPS = 1, 3, 10
MOST_INSTANCES, MOST_KILLS = 3, 1
"""In one history. Each instance costs a reading at the end, and each kill a start."""

choices = st.integers(0, MOST_INSTANCES - 1)
syntaxes = st.sampled_from(list(SYNTAXES))
descriptions = st.sampled_from(["archive", "standard"])


@dataclass
class Held:
    """The model of one SOP Instance UID."""

    current: pydicom.Dataset
    job: dict
    is_compacted: bool = False


def has_one_file(job):
    """An instance that came compressed may be kept as it is, and then there is nothing to compact."""
    return job["compaction"] == "compacted" or job["outcome"] == "kept"


class History(RuleBasedStateMachine):
    """Histories share one archive, and each has its own instances. Rules wait for a job only if they must."""

    def __init__(self, archive):
        super().__init__()
        self.archive, self.held, self.kills = archive, [], 0

    def chosen(self, choice):
        return self.held[choice % len(self.held)]

    def check(self, held):
        require_served(self.archive, held.current)

    @initialize(syntax=syntaxes, description=descriptions)
    def store_the_first(self, syntax, description):
        self.store(syntax, description)

    @precondition(lambda self: len(self.held) < MOST_INSTANCES)
    @rule(syntax=syntaxes, description=descriptions)
    def store(self, syntax, description):
        instance = image(len(self.held), StudyDescription=description)
        self.archive.c_store(in_syntax(instance, syntax))
        (job,) = self.archive.jobs_of(instance)
        self.held.append(Held(instance, job))

    @rule(choice=choices, syntax=syntaxes)
    def resend(self, choice, syntax):
        held = self.chosen(choice)
        assert self.archive.post(in_syntax(held.current, syntax))["id"] == held.job["id"]

    @rule(choice=choices)
    def conflict(self, choice):
        assert self.archive.post(with_other_pixels(self.chosen(choice).current))["flag"] == "uid-conflict"

    @precondition(lambda self: not all(held.is_compacted for held in self.held))
    @rule()
    def compact(self):
        self.archive.set_compaction(True)
        for held in self.held:
            self.archive.job_when(held.job, has_one_file)
            held.is_compacted = True
        self.archive.set_compaction(False)

    @precondition(lambda self: self.kills < MOST_KILLS)
    @rule()
    def kill(self):
        self.kills += 1
        self.archive.kill()
        self.archive.start()

    @rule(choice=choices)
    def read(self, choice):
        self.check(self.chosen(choice))

    def teardown(self):
        for held in self.held:
            self.check(held)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    with Archive(tmp_path_factory.mktemp("histories"), compact=False) as running:
        yield running


def test_after_a_history_with_every_rule_each_protocol_gives_what_the_model_holds(archive):
    """A few random histories may leave a rule out."""
    history = History(archive)
    history.store("implicit", "standard")
    history.conflict(0)
    history.compact()
    history.store("jpeg-ls", "archive")
    history.kill()
    history.resend(0, "jpeg-ls")
    history.compact()
    history.read(1)
    history.teardown()


def test_after_random_histories_each_protocol_gives_what_the_model_holds(archive):
    limits = settings(max_examples=HISTORIES, stateful_step_count=STEPS, phases=[Phase.generate])
    run_state_machine_as_test(seed(SEED)(lambda: History(archive)), settings=limits)
