"""Comparing pictures, in Chromium."""

import base64
import io

import numpy as np
import pydicom
from PIL import Image
from playwright.sync_api import expect

from tests.support.inputs.angiograms import write_run
from tests.support.inputs.instances import picture, write_instance
from tests.support.inputs.ultrasound_loops import psnr
from workers.imaging.simulation.angiogram import Scene, simulate


def shown(page, view, layer="picture"):
    """The pixels of a pane, once the viewer has caught up."""
    expect(page.locator("#viewer")).to_have_attribute("aria-busy", "false")
    url = page.locator(f"[data-view={view}] .{layer}").evaluate("canvas => canvas.toDataURL()")
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))))
    return pixels[..., :3] if layer == "picture" else pixels


def drag(page, view, right, down):
    pane = page.locator(f"[data-view={view}] .pane")
    pane.hover()
    box = pane.bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2 + right, box["y"] + box["height"] / 2 + down, steps=2)
    page.mouse.up()


def test_an_hevc_loop_is_compared_frame_by_frame_with_its_original(visit, site, loop):
    frames = pydicom.dcmread(site.original_of(loop)).pixel_array
    page = visit(f"/jobs/{loop['id']}")
    assert np.array_equal(shown(page, "original"), frames[0])
    expect(page.locator("[data-view=result] figcaption")).to_contain_text("HEVC")

    page.get_by_label("Frame", exact=True).fill("6")
    result = shown(page, "result")
    assert np.array_equal(shown(page, "original"), frames[5])
    assert np.argmax([psnr(frame[None], result[None]) for frame in frames]) == 5

    page.get_by_label("Difference", exact=True).first.check()
    largest = np.abs(result.astype(int) - frames[5]).max()
    expect(page.locator("[data-view=difference] figcaption")).to_contain_text(f"At most {largest} levels")
    assert np.array_equal(shown(page, "difference").any(-1), (result != frames[5]).any(-1))


def test_the_tier_map_tints_all_but_the_top_tier(visit, site, loop):
    mask = np.asarray(Image.open(io.BytesIO(site.get(f"/api/v1/jobs/{loop['id']}/mask").content)))
    page = visit(f"/jobs/{loop['id']}")
    page.get_by_label("Tier map").check()
    expect(page.locator("[data-view=original] .mask")).to_be_visible()
    opacity = shown(page, "original", "mask")[..., 3]
    assert opacity[mask < 255].all()
    assert np.mean(opacity[mask == 255] == 0) > 0.9


def test_a_loop_is_played_stepped_and_sought_by_keyboard_and_plot(visit, loop):
    page = visit(f"/jobs/{loop['id']}")
    position, panes = page.locator("[name=position]"), page.locator(".panes")
    expect(position).to_have_text("1 / 8")
    panes.press("ArrowLeft")
    expect(position).to_have_text("8 / 8")

    plot = page.locator("#psnr .reach")
    plot.click(position={"x": plot.bounding_box()["width"] * 2 / 7, "y": 5})
    expect(position).to_have_text("3 / 8")
    assert len(page.locator("#psnr polyline").get_attribute("points").split()) == 8

    position.evaluate(
        """output => {
          window.seen = [];
          new MutationObserver(() => seen.push(output.value[0])).observe(output, { childList: true });
        }"""
    )
    panes.press(" ")
    expect(page.get_by_role("button", name="Play")).to_have_attribute("aria-pressed", "true")
    while len(seen := page.evaluate("seen")) < 10:
        page.wait_for_timeout(100)
    assert "".join(seen[:10]) == "4567812345"
    panes.press(" ")
    expect(page.get_by_role("button", name="Play")).to_have_attribute("aria-pressed", "false")


def test_zoom_and_window_act_on_both_pictures(visit, site, tmp_path):
    values = picture(1, 96, 128)[0]
    job = site.done(site.upload(write_instance(tmp_path / "a.dcm", values, BitsStored=12)))
    page = visit(f"/jobs/{job['id']}")
    page.get_by_label("Level").fill("3000")
    page.get_by_label("Width").fill("400")
    wanted = (((values - 2999.5) / 399 + 0.5) * 255).clip(0, 255)
    for view in ("original", "result"):
        assert np.abs(shown(page, view)[..., 0] - wanted).max() < 0.51

    stages = page.locator("figure:visible .stage")
    fitted = stages.first.bounding_box()
    for _ in range(2):
        page.get_by_label("Zoom in").click()
    before = [stage.bounding_box()["x"] for stage in stages.all()]
    drag(page, "result", 50, 0)
    assert np.allclose([stage.bounding_box()["x"] for stage in stages.all()], np.add(before, 50), atol=1)
    assert np.allclose([stage.bounding_box()["width"] for stage in stages.all()], 2 * fitted["width"])

    page.get_by_role("radio", name="Window").check()
    drag(page, "original", 40, 0)
    assert float(page.get_by_label("Width").input_value()) > 400
    page.get_by_role("button", name="Reset").click()
    assert np.isclose(stages.first.bounding_box()["width"], fitted["width"])
    assert (shown(page, "result").min(), shown(page, "result").max()) == (0, 255)


def test_a_progressive_angiogram_differs_only_outside_its_mask_and_has_a_preview(visit, site, tmp_path):
    run = simulate(Scene(size=512, frames=2, scatter_reach=25, penumbra=1.5))
    job = site.done(site.upload(write_run(tmp_path / "xa.dcm", run.frames), profile="angio-progressive"))
    page = visit(f"/jobs/{job['id']}")
    expect(page.locator("#outcome")).to_contain_text("Diagnostically lossless")
    page.get_by_label("Difference", exact=True).first.check()
    changed, exact = shown(page, "difference").any(-1), shown(page, "result")
    assert changed.any()
    assert not changed[run.field].any()

    page.get_by_label("Bytes received").fill("2")
    expect(page.locator("[data-view=result] figcaption")).to_contain_text("Preview from 2 kB of")
    assert 20 < psnr(exact[None], shown(page, "result")[None]) < 50


def test_pixels_that_cannot_be_shown_are_explained(visit, site):
    job = site.done(site.add(Rows=65))
    expect(visit(f"/jobs/{job['id']}").locator("#viewer .message")).to_contain_text("the header makes it")
