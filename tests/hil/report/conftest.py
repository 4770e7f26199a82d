import pytest

from tests.hil.report.pages import run_heater
from tests.support import need


@pytest.fixture(scope="session")
def heater(tmp_path_factory):
    """The result of a run that fails two of its six requirements."""
    return run_heater(tmp_path_factory.mktemp("heater"))


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = need("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])


@pytest.fixture
def tab(browser):
    """A page of the browser. Any error, dialogue or breach of the page's policy fails the test."""
    page = browser.new_page(viewport={"width": 1040, "height": 900})
    troubles = []
    page.on("pageerror", lambda error: troubles.append(error.stack))
    page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda message: message.type == "error" and troubles.append(message.text))
    yield page
    page.close()
    assert [trouble for trouble in troubles if not trouble.startswith("Failed to load resource")] == []
