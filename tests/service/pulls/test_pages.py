from playwright.sync_api import expect, sync_playwright

from tests.service.dashboard.conftest import OFFLINE
from tests.support.peers import installed
from tests.support.peers.sources import fill, study


def test_a_pull_is_started_paused_resumed_and_cancelled_in_the_dashboard(site):
    markup = "<img src=x onerror=alert(1)>"
    studies = [study(2, StudyDate="20210304", StudyTime=f"0{n}", StudyDescription=markup) for n in range(2)]
    fill(site.plain, *studies)
    site.configure(plain_settings=", pull_parallel = 1, pull_mb_per_second = 0.000001")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(
            executable_path=installed.program("chromium"), args=OFFLINE
        ).new_page()
        page.on("dialog", lambda dialog: dialog.accept())
        assert page.request.post(f"{site.url}/api/v1/session", data={"token": site.admin_token}).ok
        page.goto(f"{site.url}/pulls")
        page.get_by_label("Studies from").fill("2021-03-04")
        page.get_by_label("Other key").select_option("StudyDescription")
        page.get_by_label("Its value").fill(markup)
        page.get_by_role("button", name="Start pull").click()
        expect(page.locator("#progress")).to_contain_text("2 of 4")
        expect(page.locator(".facts code")).to_have_text(["20210304-", markup])
        for action, state in (("Pause", "Paused"), ("Resume", "Running"), ("Cancel", "Cancelled")):
            page.get_by_role("button", name=action).click()
            expect(page.locator(".facts .state")).to_have_text(state)
    assert len(site.jobs_of(*studies)) == 2
    site.configure()
