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
from tests.support.product.damage import delete, flip, require_whole, sound_files, truncate
from tests.support.product.protocols import require_never_wrong, require_served

SEED, HISTORIES, STEPS = 1, 3, 12
MOST_INSTANCES, MOST_KILLS = 3, 1
"""In one history. Each instance costs a reading at the end, and each kill a start."""

choices = st.integers(0, MOST_INSTANCES - 1)
syntaxes = st.sampled_from(list(SYNTAXES))
descriptions = st.sampled_from(["archive", "standard"])
roles = st.sampled_from([("original",), ("result",), ("original", "result")])


def flipping(percent, bit=0):
    return lambda path: flip(path, (path.stat().st_size - 1) * percent // 100, bit)


harms = st.builds(flipping, st.integers(0, 100), st.integers(0, 7)) | st.sampled_from([truncate, delete])


@dataclass
class Held:
    """The model of one SOP Instance UID."""

    current: pydicom.Dataset
    job: dict
    has_two_files: bool
    """False wherever the archive is free to keep only one."""
    is_compacted: bool = False
    needs_repair: bool = False
    is_lost: bool = False
    """The archive has no sound copy."""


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

    def uncompacted(self):
        return [held for held in self.held if not held.is_compacted and not held.is_lost]

    def check(self, held):
        if held.is_lost:
            require_never_wrong(self.archive, held.current)
            return
        require_served(self.archive, held.current)
        if held.needs_repair:
            self.archive.http.get(f"/api/v1/jobs/{held.job['id']}/result")  # no other reader need meet it
            require_whole(self.archive, held.job)
            held.needs_repair = False

    @initialize(syntax=syntaxes, description=descriptions)
    def store_the_first(self, syntax, description):
        self.store(syntax, description)

    @precondition(lambda self: len(self.held) < MOST_INSTANCES)
    @rule(syntax=syntaxes, description=descriptions)
    def store(self, syntax, description):
        instance = image(len(self.held), StudyDescription=description)
        self.archive.c_store(in_syntax(instance, syntax))
        (job,) = self.archive.jobs_of(instance)
        self.held.append(Held(instance, job, has_two_files=syntax != "jpeg-ls"))

    @rule(choice=choices, syntax=syntaxes)
    def resend(self, choice, syntax):
        held = self.chosen(choice)
        assert self.archive.post(in_syntax(held.current, syntax))["id"] == held.job["id"]
        held.is_lost = False

    @rule(choice=choices)
    def conflict(self, choice):
        assert self.archive.post(with_other_pixels(self.chosen(choice).current))["flag"] == "uid-conflict"

    @precondition(lambda self: self.uncompacted())
    @rule()
    def compact(self):
        self.archive.set_compaction(True)
        for held in self.uncompacted():
            self.archive.job_when(held.job, has_one_file)
            held.is_compacted, held.has_two_files = True, False
        self.archive.set_compaction(False)

    @rule(choice=choices, roles=roles, harm=harms)
    def damage(self, choice, roles, harm):
        """The damage stays unnoticed, for a later rule to meet."""
        held = self.chosen(choice)
        if held.is_lost:
            return
        if held.needs_repair:
            self.check(held)
        files = sound_files(self.archive, self.archive.done(held.job))
        # Until compaction, only a result of the `archive` profile can give its original's bytes back.
        needs_original = held.current.StudyDescription == "standard" and "original" in roles
        held.needs_repair, held.is_lost = True, not held.has_two_files or len(roles) == 2 or needs_original
        held.has_two_files &= not held.is_lost
        for role in files if held.is_lost else roles:
            harm(files[role])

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
    history.store("explicit", "archive")
    history.store("jpeg-ls", "archive")
    history.damage(0, ("result",), flipping(70))
    history.damage(1, ("result",), truncate)
    history.read(0)
    history.kill()
    history.conflict(0)
    history.resend(0, "jpeg-ls")
    history.compact()
    history.read(1)
    history.teardown()


def test_after_random_histories_each_protocol_gives_what_the_model_holds(archive):
    limits = settings(max_examples=HISTORIES, stateful_step_count=STEPS, phases=[Phase.generate])
    run_state_machine_as_test(seed(SEED)(lambda: History(archive)), settings=limits)
