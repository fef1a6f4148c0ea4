import re

import pytest

from tests.web.browser import Browser


@pytest.fixture(scope="module")
def chromium():
    browser = Browser()
    yield browser
    browser.driver.quit()


@pytest.fixture
def browser(chromium):
    chromium.errors()
    yield chromium
    chromium.driver.get("about:blank")


@pytest.fixture
def address_of():
    """Reads the dashboard's address from what a command prints."""

    def read(process):
        for line in process.stderr:
            if found := re.search(r"http://\S+/", line):
                return found.group()
        pytest.fail("no address was printed")

    return read
