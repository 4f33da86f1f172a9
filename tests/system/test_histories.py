"""Random histories of an archive, against a model of what it must serve.

To cover a new kind of event, add a rule that does it to the archive and notes its effect in `Held`.
A rule's precondition may depend on the model only, so that the seed alone decides the history.
"""

import io
import shutil
import subprocess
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

from tests.support.inputs.rejection_notes import note
from tests.support.product.archive import SYNTAXES, Archive, image, in_syntax, with_other_pixels
from tests.support.product.custody import changed, command, exported
from tests.support.product.damage import delete, flip, require_whole, sound_files, truncate
from tests.support.product.protocols import (
    facts_of,
    instance_path,
    require_hidden,
    require_never_wrong,
    require_served,
)
from tests.support.product.services import PACSPRESS, environment, until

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
    was_damaged: bool = False
    hidden_as: str | None = None
    """`rejected` or `deleted`, until a rule chooses the instance again."""
    returns: int = 0
    """How often it was brought back, which settles its conflicts."""


def has_one_file(job):
    """An instance that came compressed may be kept as it is, and then there is nothing to compact."""
    return job["compaction"] == "compacted" or job["outcome"] == "kept"


class History(RuleBasedStateMachine):
    """Histories share one archive, and each has its own instances. Rules wait for a job only if they must."""

    def __init__(self, archive):
        super().__init__()
        self.archive, self.held, self.kills = archive, [], 0

    def chosen(self, choice):
        """Return an instance, brought back if it was rejected or deleted."""
        held, http = self.held[choice % len(self.held)], self.archive.http
        if held.hidden_as:
            self.check(held)
            if held.hidden_as == "rejected":
                http.post(f"/api/v1/jobs/{held.job['id']}/make-current").raise_for_status()
            else:
                entries = self.archive.get("/api/v1/trash").json()["entries"]
                for entry in entries:
                    if entry["study_instance_uid"] == held.current.StudyInstanceUID:
                        http.post(f"/api/v1/trash/{entry['id']}/restore").raise_for_status()
            held.hidden_as, held.returns = None, held.returns + 1
        return held

    def uncompacted(self):
        return [held for held in self.held if not (held.is_compacted or held.is_lost or held.hidden_as)]

    def check(self, held):
        if held.hidden_as:
            require_hidden(self.archive, held.current)
            return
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
        held = self.chosen(choice)
        other = with_other_pixels(held.current, ImageComments=str(held.returns))
        assert self.archive.post(other)["flag"] == "uid-conflict"

    @rule(choice=choices)
    def correct(self, choice):
        held, fresh = self.chosen(choice), image()
        if not held.was_damaged:
            held.current = changed(held.current, PatientID=fresh.PatientID, PatientName=fresh.PatientName)
            held.job, held.has_two_files, held.is_compacted = self.archive.post(held.current), True, False

    @rule(choice=choices)
    def reject(self, choice):
        if not (held := self.chosen(choice)).was_damaged:
            self.archive.post(note(held.current))
            held.hidden_as = "rejected"

    @rule(choice=choices)
    def move_to_trash(self, choice):
        if not (held := self.chosen(choice)).was_damaged:
            self.archive.http.delete(instance_path(held.current)).raise_for_status()
            held.hidden_as = "deleted"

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
        held.was_damaged = True
        for role in files if held.is_lost else roles:
            harm(files[role])

    @precondition(lambda self: self.kills < MOST_KILLS)
    @rule()
    def kill(self):
        self.kills += 1
        self.archive.kill()
        self.archive.start()

    @precondition(lambda self: self.kills < MOST_KILLS and not any(held.was_damaged for held in self.held))
    @rule()
    def recover_and_export(self):
        """The service is killed and loses its database, and the first `recover` is killed too."""
        self.kills += 1
        self.archive.kill()
        data, out = self.archive.data, self.archive.folder / "out"
        for path in data.glob("jobs.db*"):
            path.unlink()
        flags = ["--config", self.archive.config, "--data", data]
        with subprocess.Popen([*PACSPRESS, "recover", *flags], env=environment()) as first:
            until(lambda: (data / "scratch/recovery/jobs.db").exists() or first.poll() is not None)
            first.kill()
        command("recover", *flags, status=None)  # earlier histories have left damaged files
        studies = ",".join(held.current.StudyInstanceUID for held in self.held)
        shutil.rmtree(out, ignore_errors=True)
        command("export", out, "--match", f"StudyInstanceUID={studies}", *flags, status=None)
        given = [pydicom.dcmread(io.BytesIO(file)) for file in exported(out).values()]
        assert {each.SOPInstanceUID: facts_of(each) for each in given if each.Modality != "KO"} == {
            held.current.SOPInstanceUID: facts_of(held.current) for held in self.held if not held.hidden_as
        }
        for held in self.held:
            held.has_two_files = False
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


def test_corrections_rejections_and_deletions_outlast_the_database_and_can_still_be_undone(archive):
    history = History(archive)
    for syntax, description in [("implicit", "archive"), ("explicit", "standard"), ("jpeg-ls", "archive")]:
        history.store(syntax, description)
    history.conflict(0)
    history.compact()
    history.correct(0)
    history.reject(1)
    history.move_to_trash(2)
    history.recover_and_export()
    history.resend(0, "jpeg-ls")
    for choice in range(3):
        history.read(choice)


def test_after_random_histories_each_protocol_gives_what_the_model_holds(archive):
    limits = settings(max_examples=HISTORIES, stateful_step_count=STEPS, phases=[Phase.generate])
    run_state_machine_as_test(seed(SEED)(lambda: History(archive)), settings=limits)
