"""Trying a profile, in Chromium."""

import io
import zipfile

import numpy as np
from PIL import Image
from playwright.sync_api import expect

from tests.support.inputs.instances import write_instance


def test_an_upload_is_watched_until_it_is_done_and_is_not_forwarded(visit, site, tmp_path):
    page = visit("/try")
    page.get_by_role("combobox", name="Profile").select_option("lossless")
    expect(page.get_by_label("qp", exact=True)).to_be_hidden()
    page.get_by_label("codec", exact=True).select_option("jpeg2000")
    row = page.locator("#uploads li")
    with site.held():
        page.locator("#files").set_input_files(write_instance(tmp_path / "a.dcm", StudyDescription="Dropped"))
        expect(row).to_contain_text("Queued")
    expect(row).to_contain_text("Done")

    row.get_by_role("link", name="Compare").click()
    expect(page.locator("h1")).to_have_text("Dropped")
    expect(page.locator("#tiles")).to_contain_text("JPEG 2000")
    page.get_by_label("Difference", exact=True).first.check()
    expect(page.locator("[data-view=difference]")).to_contain_text("identical")
    job = site.get(f"/api/v1/jobs/{page.url.rpartition('/')[2]}").json()
    assert (job["door"], job["deliveries"]) == ("trial", [])


def test_a_dropped_zip_is_forwarded_on_request_and_its_stray_file_is_named(visit, site, tmp_path):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.write(write_instance(tmp_path / "a.dcm", AccessionNumber="ZIPPED"), "a.dcm")
        archive.writestr("<i>notes</i>.txt", "no image")
    page = visit("/try")
    page.get_by_label("Forward the results").check()
    dropped = page.evaluate_handle(
        """bytes => {
          const transfer = new DataTransfer();
          transfer.items.add(new File([new Uint8Array(bytes)], "study.zip"));
          return transfer;
        }""",
        list(packed.getvalue()),
    )
    page.locator("#drop").dispatch_event("drop", {"dataTransfer": dropped})
    expect(page.locator("#uploads li")).to_contain_text(["Done", "<i>notes</i>.txt"])
    expect(page.locator("#uploads li").last).to_contain_text("not DICOM")
    (job,) = site.jobs(search="ZIPPED")
    assert site.settled(job)["deliveries"][0]["state"] == "delivered"


def test_drawn_regions_become_the_tiers_of_a_trial(visit, site, loop):
    page = visit(f"/try?job={loop['id']}", viewport={"width": 1280, "height": 1100})
    expect(page.locator("#viewer")).to_have_attribute("aria-busy", "false")

    def on_screen(x, y):
        box = page.locator(".picture").bounding_box()
        return box["x"] + (x + 0.5) * box["width"] / 383, box["y"] + (y + 0.5) * box["height"] / 255

    page.mouse.move(*on_screen(300, 150))
    page.mouse.down()
    page.mouse.move(*on_screen(220, 80), steps=3)
    page.mouse.up()
    page.get_by_role("radio", name="Middle").check()
    page.get_by_role("radio", name="Polygon").check()
    triangle = [[130, 90], [200, 90], [165, 170]]
    for corner in triangle:
        page.mouse.click(*on_screen(*corner))
    page.keyboard.press("Enter")
    expect(page.locator(".shapes polygon")).to_have_count(2)

    page.get_by_label("qp", exact=True).fill("18")
    page.get_by_role("button", name="Run the trial").click()
    newest = page.locator("#runs tbody tr").first
    expect(newest).to_contain_text("2 regions")
    expect(newest).to_contain_text("Done")

    trial = site.jobs(search=loop["sop_instance_uid"])[0]
    assert (trial["parent_id"], trial["options"]["qp"], trial["deliveries"]) == (loop["id"], 18, [])
    top, middle = trial["options"]["regions"]
    assert (top["tier"], top["rectangle"]) == ("top", [220, 80, 300, 150])
    assert (middle["tier"], middle["polygon"]) == ("middle", triangle)
    mask = np.asarray(Image.open(io.BytesIO(site.get(f"/api/v1/jobs/{trial['id']}/mask").content)))
    assert [mask[115, 260], mask[110, 165], mask[30, 245]] == [255, 128, 0]

    page.goto(f"/try?job={trial['id']}")
    expect(page.locator("#regions li input").first).to_have_value("220, 80, 300, 150")


def test_regions_are_edited_by_keyboard_and_a_mistake_is_explained(visit, loop):
    page = visit(f"/try?job={loop['id']}")
    expect(page.locator("#viewer")).to_have_attribute("aria-busy", "false")
    page.get_by_role("button", name="Add a rectangle").press("Enter")
    corners = page.get_by_label("Corners")
    expect(corners).to_be_focused()
    corners.fill("50, 10, 20, 40")
    expect(corners).to_have_attribute("aria-invalid", "true")
    corners.fill("10, 20, 30, 40")
    expect(page.locator(".shapes polygon")).to_have_attribute(
        "points", "10.5,20.5 30.5,20.5 30.5,40.5 10.5,40.5"
    )

    page.get_by_label("Tier", exact=True).select_option("middle")
    page.get_by_role("button", name="Run the trial").press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("at least one of them in the top tier")
    page.get_by_label("Remove the region").press("Enter")
    expect(page.locator(".shapes polygon")).to_have_count(0)
