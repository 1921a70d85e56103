"""The HTML report in a real browser. Run with: pytest -m browser"""

import os
import shutil
from pathlib import Path

import pytest

import errorstrata as es

pytestmark = pytest.mark.browser

QUIET = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"


@pytest.fixture(scope="module")
def browser():
    from selenium import webdriver

    paths = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    assert all(paths), "Chromium and ChromeDriver must be on PATH."
    options = webdriver.ChromeOptions()
    options.binary_location = paths[0]
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*QUIET.split(), "disable-dev-shm-usage", "window-size=1000,800", *(["no-sandbox"] if as_root else [])]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(paths[1])) as driver:
        yield driver


@pytest.mark.parametrize("name", ["oats", "sp2", "reml_split_plot", "deep"])
def test_a_report_shows_its_tables_and_pictures_and_fits_a_printed_page(browser, tmp_path, name):
    fit = es.run_spec(Path(__file__).parents[2] / "specs" / f"{name}.toml")
    browser.get(es.write_report(fit, tmp_path / "report.html", title="<b>Trial</b>").as_uri())
    text = browser.execute_script("return document.body.innerText")
    assert text.startswith("<b>Trial</b>")
    assert all(f"{source}\t{df}\t" in text for source, df in zip(fit.table.source, fit.table.df, strict=True))
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) >= 5 and all(widths)
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.get_log("browser") == []
    # The text width of A4 paper, in CSS pixels.
    paper = {"width": 657, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", paper)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 657
