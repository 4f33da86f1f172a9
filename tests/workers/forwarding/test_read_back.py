"""Retention deletes only what a destination has given back."""

import copy
import threading
import time
from contextlib import contextmanager

import pytest
from pydicom import dcmread, uid
from sqlalchemy import update

from tests.support.inputs import rejection_notes
from tests.support.inputs.instances import dataset, picture, save, write_instance
from tests.support.peers.giving_back import GivingPacs
from tests.support.peers.servers import orthanc
from tests.support.peers.sources import dcmqrscp, fill, study
from tests.support.product.forwarding import gateway
from tests.support.product.services import until
from tests.support.product.stores import receive
from workers.database import tables
from workers.forwarding import deliveries, destinations, read_backs
from workers.jobs import actions, queries
from workers.maintenance import retention
from workers.net.folder import path_in
from workers.settings.store import Retention


@contextmanager
def reading_from(folder, url, **settings):
    with gateway(folder, url, read_back=True, **settings) as site:
        yield site


def sent(site, source, *profile, **options):
    """The job of a file or data set, once the destination has taken it."""
    path = source if hasattr(source, "read_bytes") else save(site.store.disk.scratch_path(), source)
    job = site.add(path, *profile, **options)
    assert site.settled(job).state == "delivered"
    return job


def unproved(site):
    return {each.result: each for each in destinations.statuses(site.store)[0].unproved}


def test_copies_are_read_in_one_request_and_only_when_the_rule_is_about_to_delete(tmp_path):
    def coerced(data_set):
        data_set.decompress(generate_instance_uid=False)
        data_set.PatientID = "COERCED"
        return data_set

    with GivingPacs(keep=coerced) as pacs, reading_from(tmp_path, pacs.url) as site:
        jobs = [sent(site, each) for each in study(3)]
        later = site.store.settings.model_copy(update={"retention": Retention(results_days=1)})
        assert (retention.apply(site.store.under(later)), site.delivery(jobs[0]).read_back_due_at) == (
            0,
            None,
        )
        assert [site.deletes(job) for job in jobs] == [True] * 3
        assert [len(each) for each in pacs.requests] == [3]
        assert (site.delivery(jobs[0]).read_back, site.delivery(jobs[0]).read_back_method) == (
            "matched",
            "C-GET",
        )


def test_what_the_pacs_drops_is_sent_again_but_not_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(read_backs, "RESEND_WAITS_SECONDS", (0,))
    with GivingPacs(keep=lambda _: None) as pacs, reading_from(tmp_path, pacs.url) as site:
        job = sent(site, dataset())
        assert not site.deletes(job)
        assert (site.settled(job).state, len(pacs.stored), list(unproved(site))) == (
            "delivered",
            2,
            ["missing"],
        )
        assert (site.deletes(job), site.delivery(job).state, len(pacs.stored)) == (False, "failed", 2)
        pacs.keep = lambda data_set: data_set
        actions.retry(site.store, job.id)
        assert (site.settled(job).state, site.deletes(job), unproved(site)) == ("delivered", True, {})


def test_a_pacs_that_gives_nothing_back_keeps_our_files_until_it_allows_that(tmp_path):
    with GivingPacs(offers="") as pacs, reading_from(tmp_path, pacs.url) as site:
        job = sent(site, dataset())
        assert not site.deletes(job)
        assert "allow the AE title PACSPRESS to retrieve by C-GET" in unproved(site)["refused"].cause
        pacs.offer("get")
        until(lambda: site.deletes(job))
        assert (len(pacs.stored), unproved(site)) == (1, {})


def test_a_read_back_that_hangs_gives_way_to_an_instance_that_waits_to_be_sent(tmp_path):
    is_asked, may_give = threading.Event(), threading.Event()
    with GivingPacs() as pacs, reading_from(tmp_path, pacs.url, timeout_seconds=3600) as site:
        pacs.before_giving = lambda: (is_asked.set(), may_give.wait(300))
        first = sent(site, dataset())
        retention.apply(site.store)
        until(is_asked.is_set)
        sent(site, dataset())
        may_give.set()
        assert site.deletes(first)


def test_a_rejected_instance_that_the_pacs_has_dropped_is_not_sent_again(tmp_path):
    with GivingPacs(keep=lambda _: None) as pacs, reading_from(tmp_path, pacs.url) as site:
        job = sent(site, image := dataset())
        receive(site.store, save(tmp_path / "note.dcm", rejection_notes.note(image)))
        assert not site.deletes(job)
        assert (site.delivery(job).read_back, site.delivery(job).state) == ("missing", "delivered")


def test_a_presentation_state_with_other_content_is_a_conflict_though_it_has_no_pixels(tmp_path):
    def keep(data_set):
        data_set.PatientID, data_set.ContentLabel = "COERCED", data_set.ContentLabel.replace("LOST", "OTHER")
        return data_set

    states = [
        dataset(
            SOPClassUID=uid.GrayscaleSoftcopyPresentationStateStorage,
            ContentLabel=label,
            PixelData=None,
            Rows=None,
        )
        for label in ("KEPT", "LOST")
    ]
    with GivingPacs(keep=keep) as pacs, reading_from(tmp_path, pacs.url) as site:
        assert [site.deletes(sent(site, each)) for each in states] == [True, False]


def test_a_lossy_result_is_compared_with_what_was_sent(tmp_path):
    loop = dataset(
        picture(8, 128, 128, bits=8, noise=1),
        SOPClassUID=uid.UltrasoundMultiFrameImageStorage,
        Modality="US",
    )
    with GivingPacs() as pacs, reading_from(tmp_path, pacs.url, fidelity="lossy", send_original=True) as site:
        job = sent(site, loop, "ultrasound", min_psnr=0)
        assert [each.fidelity for each in site.delivery(job).sent] == ["lossy", "lossless"]
        assert (site.deletes(job), len(pacs.requests[0])) == (True, 2)


def test_a_folders_file_is_compared_and_an_unmounted_share_is_not_missing(tmp_path):
    with reading_from(tmp_path, (share := tmp_path / "share").as_uri()) as site:
        images = [dataset(picture(seed=n)) for n in range(4)]
        _, cut, gone, beside = (
            path_in(share, each.StudyInstanceUID, each.SeriesInstanceUID, each.SOPInstanceUID)
            for each in images
        )
        jobs = [sent(site, each) for each in images[:3]]
        write_instance(beside, picture(seed=9), SOPInstanceUID=images[3].SOPInstanceUID)
        jobs.append(sent(site, images[3]))
        cut.write_bytes(cut.read_bytes()[:-200])
        gone.unlink()
        share.rename(tmp_path / "away")
        assert (site.deletes(jobs[0]), "no marker" in unproved(site)["refused"].cause) == (False, True)
        (tmp_path / "away").rename(share)
        until(lambda: site.deletes(jobs[0]) and site.deletes(jobs[2]) and site.deletes(jobs[3]))
        assert (site.deletes(jobs[1]), list(unproved(site))) == (False, ["differs"])
        assert dcmread(gone).SOPInstanceUID == images[2].SOPInstanceUID
        actions.retry(site.store, jobs[1].id)
        assert (site.settled(jobs[1]).state, site.deletes(jobs[1])) == ("delivered", True)


def test_a_proof_that_is_old_or_was_for_the_earlier_rule_does_not_count(tmp_path):
    with GivingPacs() as pacs, reading_from(tmp_path, pacs.url) as site:
        job, now = sent(site, dataset()), time.time()
        destinations.set_paused(site.store, "pacs", True)
        for days, read_ago in ((0, 2 * 86_400), (2.99, 3600)):
            with site.store.database.writing() as connection:
                connection.execute(update(tables.jobs).values(finished_at=now - 3 * 86_400))
                old = {
                    "delivered_at": now - 3 * 86_400,
                    "read_back_at": now - read_ago,
                    "read_back_due_at": None,
                }
                connection.execute(update(tables.deliveries).values(read_back="matched", **old))
            rules = site.store.settings.model_copy(update={"retention": Retention(results_days=days)})
            assert retention.apply(site.store.under(rules)) == 0
            assert site.delivery(job).read_back_due_at


@pytest.fixture(scope="module")
def real_pacs(tmp_path_factory):
    known = {"gateway": ["PACSPRESS", "127.0.0.1", 1]}
    with orthanc(tmp_path_factory.mktemp("orthanc"), DicomModalities=known, SyncStorageArea=False) as client:
        yield client


@pytest.mark.parametrize("method", ["C-GET", "WADO-RS"])
def test_orthanc_gives_back_what_it_has_and_is_caught_where_it_has_not(real_pacs, tmp_path, method):
    _, other, dropped, corrected = images = study(3) + study(1)
    impostor = copy.deepcopy(other)
    impostor.PixelData = picture(1, 32, 32, seed=99).tobytes()
    fill(real_pacs, [impostor])
    dimse = f"dicom://ORTHANC@127.0.0.1:{real_pacs.dicom_port}"
    with reading_from(
        tmp_path, dimse if method == "C-GET" else str(real_pacs.base_url.join("/dicom-web"))
    ) as site:
        jobs = [sent(site, each) for each in images]
        corrected.PatientID = "RIGHT"
        jobs.append(sent(site, corrected))
        (found,) = real_pacs.post("/tools/lookup", content=dropped.SOPInstanceUID).json()
        real_pacs.delete(found["Path"]).raise_for_status()
        assert (site.deletes(jobs[0]), site.delivery(jobs[0]).read_back_method) == (True, method)
        assert [site.delivery(job).read_back for job in jobs[1:4]] == ["differs", "missing", None]
        site.settled(jobs[2])
        of_two = method == "C-GET"  # its WADO-RS finds nothing of a study that it has under two patients
        assert [site.deletes(job) for job in jobs] == [True, False, True, of_two, of_two]
        assert of_two or "two patients" in unproved(site)["refused"].cause
        assert unproved(site)["differs"].job_id == jobs[1].id


def test_dcmtk_gives_back_by_c_get_and_says_what_it_lacks(tmp_path):
    held, lost = study(2)
    with (
        dcmqrscp(tmp_path, [[held]], {}) as port,
        reading_from(tmp_path, f"dicom://OLD@127.0.0.1:{port}") as site,
    ):
        destinations.set_paused(site.store, "pacs", True)  # its storage area is read-only
        jobs = [site.add(save(tmp_path / "in.dcm", each)) for each in (held, lost)]
        with site.store.database.writing() as connection:
            for job in jobs:
                form = {
                    "form": "original",
                    "fidelity": "lossless",
                    "transfer_syntax": uid.ExplicitVRLittleEndian,
                }
                form |= {"sop_class_uid": held.SOPClassUID, "sop_instance_uid": job.instance.sop_instance_uid}
                taken = {"state": "delivered", "confirmed": True, "delivered_at": 1, "sent": [form]}
                change = update(tables.deliveries).filter_by(instance_id=job.id)
                connection.execute(change.values(taken | deliveries.NOT_WAITING))
        destinations.set_paused(site.store, "pacs", False)
        assert [site.deletes(job) for job in jobs] == [True, False]
        assert site.delivery(jobs[1]).read_back == "missing"
        assert queries.job(site.store, jobs[1].id).instance.is_held
