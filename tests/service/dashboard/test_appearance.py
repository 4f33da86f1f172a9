"""Login, roles, text, themes and small screens, in Chromium."""

from playwright.sync_api import expect

MARKUP = '<img src=x onerror="document.title=1"></td>\'{{7*7}}'


def test_a_login_leads_back_to_the_page_that_was_asked_for(visit, site, loop):
    page = visit(f"/jobs/{loop['id']}", role=None)
    assert "Simulated echo" not in page.content()
    page.get_by_label("Token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("The token is wrong")
    page.get_by_label("Token").fill(site.tokens["read"])
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("Simulated echo")

    page.get_by_role("button", name="Log out").click()
    expect(page.locator("h1")).to_have_text("Log in")
    assert page.goto("/jobs").status == 401


def test_a_reader_sees_no_actions(visit, site, loop):
    (failed,) = site.add_failed()
    actions = "[data-post], [data-bulk], [name=ids], a[href^='/try']"
    pages = {role: visit("/", role) for role in ("admin", "read")}
    for path in ("/jobs", f"/jobs/{failed['id']}", f"/jobs/{loop['id']}", "/destinations"):
        for page in pages.values():
            assert page.goto(path).ok
        assert pages["admin"].locator("main").locator(actions).count() > 0
        assert pages["read"].locator(actions).count() == 0
    assert pages["read"].goto("/try").status == 403
    site.http.post(f"/api/v1/jobs/{failed['id']}/retry")


def test_an_uploader_can_send_but_sees_no_jobs(visit, site, loop):
    page = visit("/", "upload")
    expect(page.get_by_role("navigation", name="Main").get_by_role("link")).to_have_text(["Try a profile"])
    page.locator("#files").set_input_files(site.original_of(site.add()))
    expect(page.locator("#uploads li")).to_contain_text("Received")
    assert [page.goto(path).status for path in ("/jobs", f"/try?job={loop['id']}")] == [403, 403]


def test_markup_stays_text_and_other_scripts_show(visit, site):
    page = visit("/")
    names = {"PatientName": "Yamada^Tarou=山田^太郎", "InstitutionName": "مستشفى", "StationName": "Κρήτη"}
    job = site.add(
        StudyDescription=MARKUP, AccessionNumber="<b>1</b>", SpecificCharacterSet="ISO_IR 192", **names
    )
    expect(page.get_by_role("link", name=MARKUP)).to_be_visible()  # as a live update brings it
    for path in ("/jobs", "/jobs?group=study", f"/try?job={job['id']}", f"/jobs/{job['id']}"):
        page.goto(path)
        expect(page.get_by_text(MARKUP).first).to_be_visible()
        assert page.locator("main img").count() == 0
    for text in ("Yamada, Tarou · 山田, 太郎", "مستشفى", "Κρήτη", "<b>1</b>"):
        expect(page.locator("#attributes")).to_contain_text(text)


def test_the_theme_follows_the_system_until_it_is_switched(visit):
    page = visit("/destinations", color_scheme="dark")

    def brightness():
        colour = page.evaluate("getComputedStyle(document.body).backgroundColor")
        return int(colour.removeprefix("rgb(").partition(",")[0])

    assert brightness() < 40
    page.get_by_label("Switch between light and dark").click()
    page.reload()
    assert brightness() > 220


def test_times_are_shown_in_the_browsers_zone(visit, loop):
    page = visit(f"/jobs/{loop['id']}", timezone_id="Asia/Tokyo")
    expect(page.locator("footer")).to_contain_text("Asia/Tokyo")
    hour = (int(loop["created_at"][11:13]) + 9) % 24
    expect(page.locator("#heading time")).to_contain_text(f"{hour:02}:{loop['created_at'][14:16]}")


def test_no_page_is_wider_than_a_phone(visit, site, loop):
    site.add(StudyDescription="W" * 64)
    page = visit("/", viewport={"width": 360, "height": 700})
    for path in ("/", "/jobs", "/jobs?group=study", f"/jobs/{loop['id']}", f"/try?job={loop['id']}", "/try"):
        page.goto(path)
        if loop["id"] in path:
            expect(page.locator("#viewer")).to_have_attribute("aria-busy", "false")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, path
