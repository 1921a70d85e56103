from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from app_user import User, chromium, running_app


@pytest.fixture(scope="session")
def server_folder(tmp_path_factory):
    """The server's working folder, which is also its place for temporary files."""
    return tmp_path_factory.mktemp("server")


@pytest.fixture(scope="session")
def address(server_folder):
    with running_app(server_folder, TMPDIR=str(server_folder)) as (_, printed):
        yield printed


@pytest.fixture
def semicolon_file(tmp_path):
    """A split plot with a covariate on its whole plots, as a German spreadsheet would save it."""
    trial = pd.read_csv(Path(__file__).parents[2] / "specs" / "data" / "simulated_whole_plot_covariate.csv")
    trial.columns = ["Block", "Whole", "Sub", "Z", "Y"]
    trial["Whole"] = "W" + trial["Whole"].astype(str)
    trial.to_csv(tmp_path / "trial.csv", sep=";", decimal=",", index=False)
    return tmp_path / "trial.csv"


@pytest.fixture
def slow_trial():
    """The text of a trial whose analysis takes many seconds: 5,000 entries in incomplete blocks."""
    rng = np.random.default_rng(1)
    entries = np.concatenate([rng.permutation(5_000) for _ in range(3)])
    trial = pd.DataFrame({"Block": np.arange(15_000) // 3, "Entry": entries, "y": rng.normal(size=15_000)})
    return trial.to_csv(index=False)


@pytest.fixture(scope="module")
def browser():
    with chromium(1200, 900) as driver:
        yield driver


@pytest.fixture
def user(browser, address, tmp_path):
    (tmp_path / "saved").mkdir()
    first_tab = browser.window_handles[0]
    yield User(browser, address, tmp_path / "saved")
    fetched = browser.execute_script("return performance.getEntriesByType('resource').map(entry => entry.name)")
    complaints = browser.get_log("browser")
    for tab in set(browser.window_handles) - {first_tab}:
        browser.switch_to.window(tab)
        browser.close()
    browser.switch_to.window(first_tab)
    assert complaints == []
    assert all(name.startswith((address, "data:")) for name in fetched)
