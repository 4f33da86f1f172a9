"""What a viewer's developer meets in a browser: `/docs`, and the manual's `fetch` example."""

import pytest
from playwright.sync_api import expect

from tests.support.inputs.instances import write_instance
from tests.support.product.manual import examples


@pytest.mark.parametrize("role", ["upload", None], ids=["logged in", "with a token"])
def test_a_file_can_be_compressed_from_the_reference_page(visit, site, tmp_path, role):
    page = visit("/docs", role)
    if role is None:
        page.get_by_role("button", name="Authorize", exact=True).click()
        page.locator(".auth-container input").fill(site.tokens["upload"])
        page.get_by_role("button", name="Apply credentials").click()
        page.locator(".btn-done").click()
    route = page.locator(".opblock", has=page.locator('[data-path="/api/v1/compress"]'))
    route.locator(".opblock-summary-control").click()
    route.get_by_role("button", name="Try it out").click()
    route.locator("input[type=file]").set_input_files(write_instance(tmp_path / "in.dcm"))
    route.get_by_role("button", name="Execute").click()
    expect(route.locator(".live-responses-table")).to_contain_text(
        '"profile":"lossless","outcome":"compressed"'
    )
    expect(route.get_by_role("link", name="Download file")).to_be_visible()


def test_the_reference_serves_only_its_own_files(site):
    assert site.http.get("/docs/redoc.standalone.js").status_code == 404


def test_the_manuals_fetch_example_gives_a_smaller_file(visit, site, tmp_path):
    (example,), data = examples("viewer", "js"), write_instance(tmp_path / "in.dcm").read_bytes()
    script = f"""async ([token, bytes]) => {{
        {example}
        const {{ report, file }} = await compress("", token, new Uint8Array(bytes));
        return [report.output_bytes, file.size];
    }}"""
    stated, size = visit("/login", None).evaluate(script, [site.tokens["upload"], list(data)])
    assert stated == size < len(data)
