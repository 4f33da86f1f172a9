"""The pages as they are served, before any script runs."""

import re
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.dashboard import charts, fields, formats
from tests.support.product.history import History
from workers.pipeline.models.options import Options
from workers.pipeline.ultrasound import measure


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    return History(tmp_path_factory.mktemp("pages"), 900, queued=3, seconds=30 * 86_400)


def ids_on(answer):
    return re.findall(r'<tr id="job-(\w+)"', answer.text)


def test_an_empty_site_shows_how_to_send_the_first_study(tmp_path):
    empty = History(tmp_path, settings={"dicom": {"ae_title": "GATE", "port": 4006}})
    assert re.search(r"dcmsend -aec GATE [^<]*127\.0\.0\.1 4006", empty.get("/").text)
    assert "No jobs yet" in empty.get("/jobs").text


def test_the_main_content_needs_no_script(history):
    loop = next(job for job in history.jobs if job["modality"] == "US" and job["state"] == "done")
    saved = history.get("/api/v1/overview", period="year").json()["savings"]["total"]["saved_bytes"]
    assert formats.size(saved) in history.get("/", period="year").text
    assert "dcmsend" not in history.get("/").text
    assert ids_on(history.get("/jobs")) == [job["id"] for job in history.jobs[:-51:-1]]
    page = history.get(f"/jobs/{loop['id']}").text
    for text in (loop["study_description"], "41.0\u00a0dB", "The floor is 38 dB", "has deleted the files"):
        assert text in page


def test_a_day_is_the_visitors_own(history):
    zone_hours, day = 9, (datetime.now(UTC) - timedelta(10)).date()
    start = datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp() - 3600 * zone_hours
    wanted = [job["id"] for job in reversed(history.jobs) if 0 <= job["created_at"] - start < 86_400]
    answer = history.http.get(
        f"/jobs?from={day}&to={day}&state=", headers={"Cookie": "pacspress_zone=Asia%2FTokyo"}
    )
    assert ids_on(answer) == wanted != []


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/jobs/absent", 404),
        ("/try?job=absent", 404),
        ("/jobs?state=<b>", 422),
        ("/jobs?to=9999-12-31", 422),
        ("/jobs?cursor=x", 422),
        ("/?period=ever", 422),
    ],
)
def test_a_mistake_gets_a_page_that_says_so(history, path, status):
    answer = history.http.get(path)
    assert (answer.status_code, answer.headers["content-type"]) == (status, "text/html; charset=utf-8")
    assert "<b>" not in answer.text


@settings(max_examples=60)
@given(
    st.dictionaries(
        st.sampled_from(
            ["search", "sender", "modality", "profile", "flag", "from", "since", "group", "visit"]
        ),
        st.sampled_from(["study", "0001-01-01", '"><x-mark>', "\0"]) | st.text(max_size=12),
        max_size=3,
    )
)
def test_no_query_breaks_the_list_or_becomes_markup(history, query):
    answer = history.http.get("/jobs", params=query)
    assert answer.status_code in (200, 422)
    assert "<x-mark" not in answer.text


@pytest.mark.parametrize(
    ("back", "onward"),
    [("/jobs?state=failed", "/jobs?state=failed"), ("//other.example", "/"), ("/\\other.example", "/")],
)
def test_a_login_leads_only_to_the_dashboards_own_pages(tmp_path, back, onward):
    site = History(tmp_path, settings={"http": {"require_login": True, "admin_token": "a" * 16}})
    answer = site.http.post("/login", data={"token": "a" * 16, "back": back}, follow_redirects=False)
    assert (answer.status_code, answer.headers["location"]) == (303, onward)


def test_pages_are_not_part_of_the_api_document(history):
    assert not {"/", "/jobs", "/try", "/login"} & set(history.get("/openapi.json").json()["paths"])


def test_every_option_can_be_tried():
    assert {field.name for field in fields.option_fields()} == set(Options.model_fields) - {"regions"}


def test_the_plot_draws_the_floor_that_the_pipeline_holds_a_frame_to():
    lowest = 38 - measure.WORST_FRAME_DB
    chart = charts.psnr_by_frame([40, lowest], 38)
    assert chart.points.endswith(f"100.00,{chart.floor_y}")


@given(st.lists(st.floats(0, 100), min_size=1, max_size=20), st.integers(1, 300), st.floats(0, 60))
def test_the_plot_holds_every_frame_and_keeps_the_worst(values, repeats, floor):
    heights = [float(p.split(",")[1]) for p in charts.psnr_by_frame(values * repeats, floor).points.split()]
    once = [float(p.split(",")[1]) for p in charts.psnr_by_frame(values, floor).points.split()]
    assert len(heights) <= 1000
    assert 0 <= min(heights) <= max(heights) == max(once) <= 100


@pytest.mark.parametrize(
    ("count", "text"),
    [(0, "0 B"), (999, "999 B"), (999_600, "1 MB"), (-1690, "-1.69 kB"), (12.34e12, "12.3 TB")],
)
def test_sizes_have_three_figures(count, text):
    assert formats.size(count).replace("\u00a0", " ") == text


def test_patients_and_the_viewer_are_absent_until_the_site_sets_them(history):
    page = history.get("/jobs", group="study").text
    assert ("Patient" in page, "Viewer" in page) == (False, False)
    refused = history.http.get("/jobs?patient=doe")
    assert (refused.status_code, "store.index_patients" in refused.text) == (400, True)


@pytest.mark.parametrize("url", ["javascript:open('{study}')", "https://viewer.example/", "viewer/{study}"])
def test_a_viewers_address_is_a_link_with_a_place_for_the_study(url, tmp_path):
    with pytest.raises(ValueError, match="viewer_url"):
        History(tmp_path, settings={"http": {"viewer_url": url}})
