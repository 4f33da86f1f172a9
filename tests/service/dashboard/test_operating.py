"""Watching and acting on jobs and destinations, in Chromium."""

import csv
import re

from playwright.sync_api import expect


def test_a_failure_leads_from_the_overview_to_its_cause_and_a_retry(visit, site):
    page = visit("/")
    (job,) = site.add_failed(StudyDescription="Went wrong")
    page.locator("#attention li", has_text="failed").get_by_role("link").click()
    page.get_by_role("link", name="Went wrong").click()
    expect(page.locator("#outcome")).to_contain_text("Its stored original is missing")
    expect(page.locator("[data-view=original]")).to_be_visible()
    expect(page.locator("[data-view=result]")).to_be_hidden()

    page.get_by_role("button", name="Retry").click()
    expect(page.locator("#outcome")).to_contain_text("every stored value equals the original's")
    expect(page.locator("[data-view=result]")).to_be_visible()
    expect(page.locator("#timeline")).to_contain_text("Delivered to pacs")
    with page.expect_download() as download:
        page.get_by_role("link", name="Result").click()
    assert download.value.path().read_bytes() == site.get(f"/api/v1/jobs/{job['id']}/result").content


def test_many_jobs_are_cancelled_and_retried_and_ticks_survive_updates(visit, site):
    page = visit("/jobs?search=MANY")
    rows = page.locator("tbody tr")
    with site.held():
        first = site.add(AccessionNumber="MANY")
        tick = page.get_by_label(f"Select job {first['id'][:8]}")
        tick.check()
        others = [site.add(AccessionNumber="MANY") for _ in range(2)]
        expect(rows).to_have_count(3)
        expect(tick).to_be_checked()
        expect(tick).to_be_focused()
        rows.nth(1).get_by_role("checkbox").check()
        page.get_by_role("button", name="Cancel").click()
        expect(rows.locator("td:nth-child(3)")).to_have_text(["Queued", "Cancelled", "Cancelled"])
    site.settled(others[1])

    page.get_by_label("Select all on this page").check()
    page.get_by_role("button", name="Retry").click()
    expect(page.locator("#toasts")).to_contain_text("Retried 2 jobs.Skipped 1 job.")
    assert [site.done(job)["outcome"] for job in (first, *others)] == ["compressed"] * 3


def test_all_matching_jobs_can_be_chosen_beyond_the_page(visit, site):
    with site.held():
        for _ in range(52):
            site.add(Modality="XC")
        page = visit("/jobs?modality=XC")
        page.get_by_label("Select all on this page").check()
        expect(page.locator("#selected")).to_have_text("50 jobs selected")
        page.get_by_role("button", name="Select all that match").click()
        expect(page.locator("#selected")).to_have_text("52 jobs selected")
        page.get_by_role("button", name="Cancel").click()
        expect(page.locator("#toasts")).to_contain_text("Cancelled 52 jobs")
    page.get_by_role("link", name="Older").click()
    expect(page.locator("tbody .state")).to_have_text(["Cancelled"] * 2)


def test_jobs_are_filtered_grouped_and_exported_with_no_formula(visit, site):
    study = {
        "StudyInstanceUID": "2.25.77",
        "StudyDescription": "=1+1 Грудь",
        "SpecificCharacterSet": "ISO_IR 192",
    }
    jobs = [site.done(site.add(Modality=modality, **study)) for modality in ("NM", "NM", "PT")]
    page = visit("/jobs")
    page.get_by_label("Modality").select_option("NM")
    page.get_by_role("button", name="Filter").click()
    expect(page).to_have_url(f"{site.url}/jobs?modality=NM")
    expect(page.locator("tbody tr")).to_have_count(2)

    page.get_by_role("link", name="Studies").click()
    expect(page.locator("tbody tr")).to_have_text([re.compile("=1\\+1 Грудь.*2 done", re.DOTALL)])
    with page.expect_download() as download:
        page.get_by_role("link", name="Export CSV").click()
    rows = list(csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines()))
    assert [(row["id"], row["study_description"]) for row in rows] == [
        (job["id"], "'=1+1 Грудь") for job in (jobs[1], jobs[0])
    ]


def test_a_destination_is_tested_paused_and_resumed(visit, site):
    page = visit("/destinations")
    card = page.get_by_role("region", name="pacs")
    card.get_by_role("button", name="Echo test").click()
    expect(page.locator("#toasts")).to_contain_text("pacs answered in")

    card.get_by_role("button", name="Pause").click()
    expect(card.locator("h2")).to_contain_text("Paused")
    job = site.done(site.add())
    waiting = site.get("/api/v1/destinations").json()["destinations"][0]["pending"]
    expect(card.locator("dd").first).to_have_text(str(waiting))
    assert site.done(job)["deliveries"][0]["state"] == "pending"

    card.get_by_role("button", name="Resume").click()
    expect(card.locator("h2")).to_contain_text("OK")
    assert site.settled(job)["deliveries"][0]["state"] == "delivered"


def test_a_page_says_when_it_is_out_of_date(visit):
    page = visit("/destinations")
    page.context.set_offline(True)
    expect(page.locator("#offline")).to_be_visible()
    page.context.set_offline(False)
    expect(page.locator("#offline")).to_be_hidden()
