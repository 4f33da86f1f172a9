"""What a job's page and the API tell of an irregular file, and of a correction."""

from playwright.sync_api import expect

from tests.support.inputs.irregular import KINDS


def test_repairs_and_differing_attributes_outlast_the_job_and_are_shown(site, visit, tmp_path):
    first = site.done(site.upload(KINDS["odd_text_length"](tmp_path / "first.dcm", "2.25.4711")))
    source = KINDS["odd_text_length"](tmp_path / "second.dcm", "2.25.4711")
    source.write_bytes(source.read_bytes().replace(b"Test^Pattern", b"Other^Person"))
    second = site.settled(site.upload(source))
    page = visit(f"/jobs/{second['id']}")

    assert first["repairs"] == second["repairs"] == ["A value of odd length is padded: (0018,1030)."]
    assert (first["differing_attributes"], second["differing_attributes"]) == (
        [],
        ["PatientName (0010,0010)"],
    )
    expect(page.locator("#repairs")).to_contain_text(second["repairs"][0])
    expect(page.locator("#version")).to_contain_text("What differs: PatientName (0010,0010).")
