"""The command `errorstrata app` as a process, and someone who uses its page in Chromium."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

QUIET = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
# The control whose label starts with some words, within the part of the page that has some other words.
FIND = """
const [selector, words, near] = arguments;
const nameOf = (control) => {
  const label = (control.labels?.[0] ?? control).cloneNode(true);
  label.querySelector("select")?.remove();
  return (control.ariaLabel ?? label.textContent).trim().replace(/\\s+/g, " ");
};
const found = [...document.querySelectorAll(selector)].filter((control) =>
  control.checkVisibility() && nameOf(control).startsWith(words) &&
  (!near || control.closest("fieldset, details")?.firstElementChild.textContent.includes(near)));
return found.find((control) => nameOf(control) === words) ?? found[0];
"""


@contextmanager
def running_app(folder, **environment):
    """Yields the process and the address that it printed."""
    command = [sys.executable, "-m", "errorstrata", "app", "--port", "0", "--no-browser"]
    with subprocess.Popen(command, cwd=folder, env=os.environ | environment, stdout=subprocess.PIPE, text=True) as app:
        try:
            yield app, re.search(r"http://\S+", app.stdout.readline())[0]
        finally:
            app.send_signal(signal.SIGINT if os.name == "posix" else signal.SIGTERM)
            app.wait(30)


@contextmanager
def chromium(width, height):
    from selenium import webdriver

    paths = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    assert all(paths), "Chromium and ChromeDriver must be on PATH."
    options = webdriver.ChromeOptions()
    options.binary_location = paths[0]
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*QUIET.split(), "disable-dev-shm-usage", f"window-size={width},{height}"]:
        options.add_argument(f"--{flag}")
    if as_root:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(paths[1])) as driver:
        yield driver


class User:
    """Finds each control by its label, and after each action waits until the page is up to date."""

    def __init__(self, driver, address, downloads):
        self.driver, self.downloads = driver, downloads
        driver.switch_to.new_window("tab")
        driver.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(downloads)})
        driver.get(address)
        self.tab = driver.current_window_handle
        self.wait()

    def until(self, condition):
        from selenium.webdriver.support.wait import WebDriverWait

        return WebDriverWait(self.driver, 90, 0.02).until(lambda _: condition())

    def wait(self):
        self.driver.execute_async_script("setTimeout(arguments[0], 30)")
        self.until(lambda: self.driver.execute_script("return document.querySelector('main').ariaBusy") == "false")

    def find(self, selector, words, near=None):
        control = self.driver.execute_script(FIND, selector, words, near)
        assert control, f"There is no control {words!r} in view:\n{self.text()}"
        return control

    def click(self, words, near=None, wait=True):
        control = self.find("a, button, summary, [type=checkbox], [type=radio]", words, near)
        self.driver.execute_script("arguments[0].scrollIntoView({block: 'center'})", control)
        control.click()
        if wait:
            self.wait()

    def choose(self, label, option, near=None):
        from selenium.webdriver.support.select import Select

        Select(self.find("select", label, near)).select_by_visible_text(option)
        self.wait()

    def mark(self, **roles):
        for column, role in roles.items():
            self.choose(f"{column} ", role)

    def type(self, label, text, near=None):
        from selenium.webdriver import Keys

        self.find("input, textarea", label, near).send_keys(Keys.CONTROL, "a", Keys.NULL, Keys.DELETE, text, Keys.TAB)
        self.wait()

    def value(self, label):
        return self.find("input, select", label).get_property("value")

    def give(self, *files):
        self.find("input", "Drop a file").send_keys("\n".join(map(str, files)))
        self.wait()

    def save(self, words, name, near=None):
        self.click(words, near)
        path = self.downloads / name
        self.until(lambda: path.exists() and path.stat().st_size)
        return path

    def text(self, selector="main"):
        return self.driver.execute_script("return document.querySelector(arguments[0]).innerText", selector)


def line_of(user, source, column):
    """A cell of a term's line, in the report's first table that has such a column."""
    tables = user.driver.execute_script("return [...document.querySelectorAll('#report table')].map(x => x.innerText)")
    for heading, *rows in ([row.split("\t") for row in table.splitlines()] for table in tables):
        if column in heading:
            return next(row for row in rows if row[0] == source)[heading.index(column)]
    raise AssertionError(f"No table has the column {column}.")
