"""Drive the system's Chromium. Nothing is downloaded."""

import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

from tests.support import PATIENCE

FLAGS = (
    *("--headless", "--no-first-run", "--disable-quic", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--disable-dev-shm-usage"),
    *("--disable-gpu", "--enable-unsafe-swiftshader", "--window-size=1100,760"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


class Browser:
    def __init__(self):
        binary = shutil.which("chromium") or shutil.which("chromium-browser")
        driver = shutil.which("chromedriver")
        if not binary or not driver:
            pytest.skip("chromium and chromedriver are not on the PATH")
        options = webdriver.ChromeOptions()
        options.binary_location = binary
        as_root = hasattr(os, "geteuid") and os.geteuid() == 0
        for flag in FLAGS + ("--no-sandbox",) * as_root:
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(driver))

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def read(self, selector, attribute="textContent"):
        script = "return document.querySelector(arguments[0])?.[arguments[1]]"
        return self.driver.execute_script(script, selector, attribute)

    def wait(self, condition):
        return WebDriverWait(self.driver, PATIENCE, 0.1).until(lambda _: condition())

    def shows(self, selector, text):
        return self.wait(lambda: text in (self.read(selector) or ""))

    def errors(self):
        return [e["message"] for e in self.driver.get_log("browser") if e["level"] == "SEVERE"]
