"""A real browser."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_chromium = pytest.mark.skipif(not (CHROMIUM or os.environ.get("CI")), reason="needs Chromium")
LAPTOP, PHONE = {"width": 1366, "height": 768}, {"width": 390, "height": 844}
# Chromium itself asks for updates and the like, which no test may let out.
OFFLINE = ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)


@contextmanager
def opened(browser, path, viewport=LAPTOP):
    """Whatever is done with it, there is no error, request, alert or sideways scrolling."""
    page, trouble = browser.new_page(viewport=viewport), []
    for event in ("pageerror", "console"):
        page.on(event, lambda what: trouble.append(str(what)))
    page.on("dialog", lambda alert: (trouble.append(alert.message), alert.dismiss()))
    page.on(
        "request", lambda r: r.url.startswith(("data:", path.as_uri())) or trouble.append(r.url)
    )
    page.goto(path.as_uri())
    yield page
    assert page.evaluate("document.documentElement.scrollWidth") <= viewport["width"]
    assert trouble == []
    page.close()
