"""`hil serve --live` and `--manual`, as an engineer uses them."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.hil.report.live_runs import ask, served_pump
from tests.hil.report.pages import HOSTILE
from tests.support import read_result

pytestmark = pytest.mark.slow

expect.set_options(timeout=60_000)


def test_an_engineer_steers_a_manual_run_saves_it_and_gets_no_verdict(tab, tmp_path):
    tab.set_viewport_size({"width": 375, "height": 700})
    with served_pump(tmp_path, "--manual") as (process, url):
        tab.goto(url)
        expect(tab.locator(".states")).to_contain_text("not broken so far")

        tab.locator("#level-setpoint").fill("7")
        tab.locator("#level-setpoint").press("Enter")
        tab.locator("#level-mode").select_option(label="<b>on</b>")
        tab.locator("form:has(#level-mode) button").click()
        tab.locator("#fault-kind").select_option("absent")
        tab.get_by_role("button", name="Fire").click()

        expect(tab.locator(".states td.fail")).to_have_text("broken")
        expect(tab.locator(".events")).to_contain_text("fault: flow absent")
        expect(tab.locator(".legend").first).to_contain_text("set point 7")
        assert tab.locator("h1").inner_text() == HOSTILE
        assert tab.evaluate("document.documentElement.scrollWidth") == 375
        with tab.expect_download() as download:
            tab.get_by_role("button", name="Save as a case").click()
        tab.get_by_role("button", name="Stop the run").click()
        expect(tab.locator("#banner")).to_contain_text("ENDED")
        assert process.wait(60) == 3

    assert read_result(tmp_path / "out")["problems"] == ["a manual run gives no verdict"]
    trace = np.genfromtxt(tmp_path / "out" / "trace.csv", delimiter=",", names=True)
    step_s = trace["time_s"][np.argmax(trace["setpoint"] == 7)]
    for path in (Path(download.value.path()), tmp_path / "out" / "manual-case.toml"):
        case = tomllib.loads(path.read_text("utf-8"))["cases"]["by-hand"]
        assert case["inputs"]["setpoint"] == [["0 s", 2], [f"{step_s:g} s", 7]]
        assert case["inputs"]["mode"][0][1] == "<b>on</b>"
        assert case["fault"][0]["kind"] == "absent"


def test_a_judged_run_takes_no_order_and_its_page_ends_with_the_verdict(tab, tmp_path):
    with served_pump(tmp_path, "--live", "--set", "scenario.duration=1 h") as (process, url):
        tab.goto(url)
        expect(tab.locator("#link")).to_contain_text("Retries: not counted")
        expect(tab.locator(".pane").first).to_be_visible()

        assert not tab.locator("#orders").is_visible()
        assert ask(url, "/orders", body='{"order": "stop"}')[0] == 400
        process.terminate()
        expect(tab.locator("#banner")).to_contain_text("This is not a pass")
        assert process.wait(60) == 3
