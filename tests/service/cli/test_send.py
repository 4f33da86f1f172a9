"""`pacspress send` and its route, against a running service."""

import pydicom

from tests.support.inputs.instances import save
from tests.support.inputs.rejection_notes import note
from tests.support.product import stores
from tests.support.product.archive import angiogram, image, with_other_pixels
from tests.support.product.custody import Site, changed, command
from tests.support.product.services import until
from workers.forwarding import deliveries
from workers.maintenance import sending

CONFIG = """
limits.min_free_mb = 0
store.index_patients = true
destinations.new = {{ url = "{0}/new", fidelity = "lossy" }}
destinations.ruled = {{ url = "{0}/ruled", fidelity = "lossy" }}
[[rules]]
match = {{ StudyDescription = "lossy" }}
profile = "angio-bounded"
options = {{ max_error = 3 }}
destinations = ["ruled"]
"""


def test_a_new_destination_gets_each_current_instance_once_and_changed_pixels_only_by_its_rules(
    tmp_path, serve
):
    site = Site(tmp_path / "site")
    wrong, first, rejected, loop = image(), image(1), image(2), angiogram()
    current = [changed(wrong, PatientID="RIGHT"), first, note(rejected)]
    for each in (wrong, rejected, *current, with_other_pixels(first)):
        site.take(each)
    site.delete(site.take(image(3)))
    site.drop(*site.take(image(4), "lossless").instance.files)
    lossy, left = (site.take(each, "angio-bounded", max_error=3) for each in (loop, angiogram()))
    site.drop(left.instance.original)
    service = serve(CONFIG.format(tmp_path.as_uri()))

    def arrived(name, count):
        until(lambda: len(list(tmp_path.glob(f"{name}/*/*/*.dcm"))) >= count)
        return {path.stem: pydicom.dcmread(path).PatientID for path in tmp_path.glob(f"{name}/*/*/*.dcm")}

    def post(name, **body):
        return service.http.post(f"/api/v1/destinations/{name}/send", json=body)

    flags = ("--config", service.config, "--data", service.data)
    assert command("send", "new", "--match", "PatientID=RIGHT", *flags).startswith("1 queued")
    assert post("new").json() == {"queued": 3, "already_there": 1, "without_files": 1, "only_changed": 1}
    assert arrived("new", 4) == {each.SOPInstanceUID: each.PatientID for each in (*current, loop)}
    assert command("send", "new", *flags).startswith("0 queued for new, 4 already there")
    assert post("ruled", match={"StudyInstanceUID": loop.StudyInstanceUID}).json()["queued"] == 1
    assert list(arrived("ruled", 1)) == [lossy.result_sop_instance_uid]

    def to_new():
        found = service.get(f"/api/v1/jobs/{lossy.id}").json()["deliveries"]
        return next((each["state"], each["attempts"]) for each in found if each["destination"] == "new")

    until(lambda: to_new() == ("delivered", 1))
    service.http.post(f"/api/v1/jobs/{lossy.id}/retry", params={"destination": "new"}).raise_for_status()
    until(lambda: to_new() == ("delivered", 2))
    assert lossy.result_sop_instance_uid not in arrived("new", 4)
    assert [post("none").status_code, post("new", match={"Colour": "red"}).status_code] == [404, 422]
    assert "no destination" in command("send", "none", *flags, status=2)
    assert service.get("/api/v1/audit", target=lossy.id).json()["entries"][-1]["action"] == "send"


def test_what_arrives_later_overtakes_what_send_has_queued(tmp_path):
    store = stores.open_store(tmp_path)
    old = stores.add(store)
    assert sending.send(store, "b", {}, lambda *_: True, "test").queued == 1
    live = stores.receive(store, save(tmp_path / "live.dcm", image()), ("b",))
    stores.finish(store, live)
    claimed = [[each.instance_id for each in deliveries.claim(store, "b", 10)] for _ in range(3)]
    assert claimed == [[live.id], [old.id], []]
