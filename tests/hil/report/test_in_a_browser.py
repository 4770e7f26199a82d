"""The report, as a reader uses it."""

import numpy as np
import pytest

from hil.core.report_items import Curve, Timeline, TrendRow, Trends
from hil.report.page import page
from tests.hil.report.pages import HOSTILE, run_heater

pytestmark = pytest.mark.slow

# These run in the page, on the element of one plot.
RANGE = "plot => { const {start, end} = Report.drawn.get(plot).link.range; return [start, end]; }"
COLOURED_PIXELS = """async (plot, colour) => {
    const drawn = Report.drawn.get(plot);
    await drawn.ready;
    const canvas = drawn.panes[0].view.export("png").canvas;
    const {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    let count = 0;
    for (let at = 0; at < data.length; at += 4) count += colour.every((part, n) => Math.abs(data[at + n] - part) < 70);
    return count;
}"""
LIMIT_RED = [0xB4, 0x23, 0x18]


def open_page(tab, path):
    tab.goto(path.as_uri())
    tab.evaluate("Report.ready")


def test_a_click_on_a_requirement_shows_its_moment_and_its_limit(tab, heater):
    open_page(tab, heater.report)
    plot = tab.locator(".requirement:has-text('peak') + .moment .plot")
    assert not plot.is_visible()

    tab.get_by_role("button", name="peak").click()

    assert plot.evaluate(COLOURED_PIXELS, LIMIT_RED) > 300
    start_min, end_min = plot.evaluate(RANGE)
    assert 0 < start_min < 10 < end_min < 20
    assert "true 20" in plot.locator(".legend").first.inner_text()
    assert "manual = true, 14 min" in plot.locator(".events").inner_text()


def test_trends_zoom_together_and_share_a_cursor(tab, tmp_path):
    timeline = Timeline(1.0)
    ramp = TrendRow("ramp", (Curve("tick", np.arange(100.0)),))
    mode = TrendRow("mode", (Curve("true", np.ones(100)),), tick_labels=((0, "manual"), (1, "auto")))
    items = [Trends("", "", (ramp,), timeline), Trends("", "", (mode,), timeline)]
    (tmp_path / "page.html").write_text(page("", [], items), "utf-8")
    open_page(tab, tmp_path / "page.html")
    first, second = tab.locator(".plot").all()
    box = first.locator(".pane").bounding_box()

    tab.mouse.move(box["x"] + 300, box["y"] + 50)
    tab.mouse.down()
    tab.mouse.move(box["x"] + 600, box["y"] + 50, steps=4)
    tab.mouse.up()
    tab.mouse.move(box["x"] + 500, box["y"] + 50)

    start_s, end_s = second.evaluate(RANGE)
    assert 20 < start_s < end_s < 65
    time_s = second.locator(".zoom output").inner_text().removesuffix(" s")
    assert f"tick {time_s}" in first.locator(".legend").inner_text()
    assert "true auto" in second.locator(".legend").inner_text()


def test_a_spike_of_one_tick_in_a_million_is_drawn(tab, tmp_path):
    values = np.random.default_rng(0).uniform(-1, 1, 1_000_000)
    values[654_321] = 50
    trends = Trends("", "", (TrendRow("level", (Curve("true", values),)),), Timeline(1.0))
    (tmp_path / "page.html").write_text(page("", [], [trends]), "utf-8")

    open_page(tab, tmp_path / "page.html")

    drawn = tab.locator(".plot").evaluate("plot => Report.drawn.get(plot).rows[0].curves[0].source.data.y")
    assert max(drawn) == 50
    assert len(drawn) < 5000


def test_hostile_names_stay_text_and_fit_a_phone_and_a_sheet_of_paper(tab, tmp_path):
    overrides = {
        "name": HOSTILE,
        "signals.temperature.unit": HOSTILE,
        "cases": {"x" * 64: {"description": HOSTILE}, "constructor": {}},
        "require": [{"id": HOSTILE, "text": HOSTILE, "always": "temperature < 1"}],
    }
    result = run_heater(tmp_path, overrides)
    requests = []
    tab.on("request", lambda request: requests.append(request.url))
    tab.set_viewport_size({"width": 375, "height": 700})

    open_page(tab, result.report)

    assert tab.locator("h1").inner_text() == HOSTILE
    assert f"{HOSTILE} first broken" in tab.locator(".events").first.inner_text()
    assert tab.locator("img").count() == 0
    assert tab.locator(".plot:not(.drawn)").count() == 0
    assert requests == [result.report.as_uri()]
    assert tab.evaluate("document.documentElement.scrollWidth") == 375
    tab.pdf()
    assert tab.locator(".snapshot").count() == tab.locator(".pane").count()
