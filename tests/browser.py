"""Headless Chromium, for looking at reports."""

import json
import os
import shutil
from contextlib import contextmanager

import pytest


@contextmanager
def chromium():
    binary = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    driver = shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("no Chromium with its chromedriver on the PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update", "disable-dev-shm-usage"]
    flags += ["window-size=1100,1000", "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def requests(browser):
    """The addresses asked for since the last call, but for those inside the page."""
    events = (json.loads(entry["message"])["message"] for entry in browser.get_log("performance"))
    asked = (
        x["params"]["request"]["url"] for x in events if x["method"] == "Network.requestWillBeSent"
    )
    return [address for address in asked if not address.startswith("data:")]
