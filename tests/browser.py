"""Headless Chromium, driven by Selenium. JOSTLE_CHROMIUM and JOSTLE_CHROMEDRIVER override PATH."""

import contextlib
import json
import os
import shutil

import pytest

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1200,1100"
)


def _find(setting, *names):
    found = os.environ.get(setting) or next(filter(None, map(shutil.which, names)), None)
    return found or pytest.skip(f"{names[0]} is not on PATH, and {setting} is not set")


@contextlib.contextmanager
def chromium(profile):
    webdriver = pytest.importorskip("selenium.webdriver")
    options = webdriver.ChromeOptions()
    options.binary_location = _find("JOSTLE_CHROMIUM", "chromium", "chromium-browser")
    service = webdriver.ChromeService(_find("JOSTLE_CHROMEDRIVER", "chromedriver"))
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*FLAGS.split(), f"--user-data-dir={profile}", *["--no-sandbox"] * is_root):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, service) as driver:
        driver.get("about:blank")
        requests(driver)
        yield driver


def requests(driver):
    """The addresses that pages have asked for since the last call."""
    events = (json.loads(entry["message"])["message"] for entry in driver.get_log("performance"))
    sent = (one["params"] for one in events if one["method"] == "Network.requestWillBeSent")
    return [url for one in sent if not (url := one["request"]["url"]).startswith("data:")]
