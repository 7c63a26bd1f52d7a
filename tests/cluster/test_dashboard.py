"""The dashboard in a real browser, during a run."""

import re
import shutil

import pytest

from .harness import require, until

pytestmark = pytest.mark.browser

QUIET_BROWSER = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
# The names in the data of the plot that has this name.
NAMES_IN_PLOT = """name => {
    const plot = window.Bokeh?.documents[0]?.get_model_by_name(name)
    return plot ? plot.renderers.flatMap(each => [...(each.data_source.data.name ?? [])]) : []
}"""


def test_the_task_stream_and_progress_show_each_stage(hold):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    require(chromium, "Chromium")
    from playwright.sync_api import sync_playwright

    run = hold()
    arguments = ["run", run.study, "--out", run.out, "--workers", "1"]
    driver = run.launch(*arguments, "--dashboard", "127.0.0.1:0", environment=run.environment)
    address = until(lambda: re.search(r"http://\S+", run.stderr))[0]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET_BROWSER)
        page = browser.new_page(viewport={"width": 1280, "height": 720})
        page.goto(address)
        until(lambda: page.evaluate(NAMES_IN_PLOT, "task_progress"), pause=0.5)
        run.advance(4 * 3 + 1)  # Every fold, and the first step towards the evidence.
        stages = {"first-folds", "warm-folds", "evidence"}
        for plot in ("task_stream", "task_progress"):
            until(lambda p=plot: stages <= set(page.evaluate(NAMES_IN_PLOT, p)), 60, pause=0.5)
        browser.close()
    assert driver.poll() is None, "the run should still be under way"
