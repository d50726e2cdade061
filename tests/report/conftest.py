import shutil
from contextlib import contextmanager

import pytest


@pytest.fixture(scope="module")
def browser():
    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if program is None:
        pytest.skip("there is no Chromium on the PATH")
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    # Its event loop occupies this thread, so it must end with the module.
    with api.sync_playwright() as playwright:
        opened = playwright.chromium.launch(executable_path=program)
        phone = {"width": 420, "height": 800}
        yield opened.new_context(viewport=phone, offline=True, has_touch=True).new_page()
        opened.close()


@pytest.fixture
def visit(browser):
    """Opens a report on an offline phone. It must raise no error, and ask for nothing else."""

    @contextmanager
    def opened(folder):
        address, faults = (folder / "report.html").as_uri(), []
        listeners = {
            "pageerror": lambda error: faults.append(error),
            "console": lambda message: faults.append(message.text),
            "request": lambda r: r.url.startswith((address, "data:")) or faults.append(r.url),
        }
        for event, listener in listeners.items():
            browser.on(event, listener)
        try:
            browser.goto(address)
            browser.wait_for_selector("body[data-ready]", state="attached")
            yield browser
        finally:
            for event, listener in listeners.items():
                browser.remove_listener(event, listener)
            assert not faults

    return opened
