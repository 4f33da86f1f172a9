"""The OHIF viewer, as `make ohif` unpacks it, served on a loopback port of its own."""

import base64
import json
import os
import sys
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from tests.support.peers import installed
from tests.support.product.services import PATIENCE_SECONDS, until

FOLDER = Path(os.environ.get("PACSPRESS_OHIF", Path(sys.prefix) / "ohif"))
_CHROMIUM = [
    "--use-gl=angle",
    "--use-angle=swiftshader",
    "--enable-unsafe-swiftshader",
]
_CHROMIUM += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
_CHROMIUM += ["--ignore-gpu-blocklist", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
_VIEWPORT = "window.cornerstone?.getEnabledElements()[0]?.viewport"
_DISPLAYED = f"""async (index) => {{
    const viewport = {_VIEWPORT};
    if (!viewport?.getCornerstoneImage()) return null;
    await viewport.setImageIdIndex(index);
    if (viewport !== {_VIEWPORT}) return null;
    const image = viewport.getCornerstoneImage();
    const bytes = Uint8Array.from(image.getPixelData());
    const text = Array.from(bytes, (byte) => String.fromCharCode(byte)).join("");
    return [image.imageId, image.rows, image.columns, btoa(text)];
}}"""


class _Files(SimpleHTTPRequestHandler):
    def __init__(self, *given, scripts):
        self.scripts = scripts
        super().__init__(*given, directory=FOLDER)

    def do_GET(self):
        if self.path not in self.scripts:
            self.path = self.path if Path(self.translate_path(self.path)).is_file() else "/index.html"
            return super().do_GET()
        self.send_response(200)
        self.send_header("Content-Type", "text/javascript")
        self.end_headers()
        return self.wfile.write(self.scripts[self.path].encode())

    def log_message(self, *_):
        pass


@contextmanager
def served(port, root):
    """With the data source that the manual gives. Its own two scripts would reach for public hosts."""
    if not (FOLDER / "index.html").exists():
        pytest.skip("OHIF is not unpacked; run make ohif")
    manual = (installed.ROOT / "docs/reference/dicomweb.md").read_text()
    source = manual.split("```js\n")[1].split("```")[0].replace("https://pacspress.example/dicom-web", root)
    config = {"routerBasename": "/", "extensions": [], "modes": [], "showStudyList": True}
    config |= {"maxNumberOfWebWorkers": 1, "investigationalUseDialog": {"option": "never"}}
    config |= {"defaultDataSourceName": "pacspress"}
    scripts = {
        "/app-config.js": f"window.config = {{...{json.dumps(config)}, dataSources: [{source}]}};",
        "/init-service-worker.js": "",
    }
    with ThreadingHTTPServer(("127.0.0.1", port), partial(_Files, scripts=scripts)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{port}"
        finally:
            server.shutdown()


@contextmanager
def browser_page(width=1000, height=700):
    """In a Chromium that has WebGL, and can resolve no name."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=installed.program("chromium"), args=_CHROMIUM)
        context = browser.new_context(viewport={"width": width, "height": height})
        context.set_default_timeout(1000 * PATIENCE_SECONDS)
        context.add_init_script("localStorage.setItem('shownTours', '[\"basicViewerTour\"]')")
        yield context.new_page()


def open_series(page, description, uid):
    page.locator("[data-cy=study-browser-thumbnail]", has_text=description).dblclick()
    page.wait_for_function(f"(uid) => {_VIEWPORT}?.getCornerstoneImage()?.imageId.includes(uid)", arg=uid)


def displayed(page, index):
    """Go to a frame of 8 bits, and give its values as (rows, columns, samples)."""
    # OHIF may replace its viewport after a series was opened, and has none meanwhile.
    image_id, rows, columns, values = until(lambda: page.evaluate(_DISPLAYED, index))
    assert image_id.endswith(f"/frames/{index + 1}")
    return np.frombuffer(base64.b64decode(values), np.uint8).reshape(rows, columns, -1)[..., :3]
