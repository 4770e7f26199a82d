"""The live view's server and its feed, and what a manual run does with its orders."""

import json
import os
import pickle
import socket
import tomllib
from dataclasses import replace
from functools import partial
from urllib.parse import urlsplit

import numpy as np
import pytest

from hil.bench.manual import ManualPlantIO
from hil.core.case import Fault, FaultKind
from hil.core.orders import EndFaults, FireFault, SetLevel, Stop
from hil.core.progress import Progress, Status
from hil.core.signals import Tap
from hil.rigfile.load import load_rig
from hil.workflows.execute import execute
from hil.workflows.live.feed import LiveFeed, live_view
from hil.workflows.live.layout import case_layout
from hil.workflows.live.messages import CaseEnded, Ticks
from hil.workflows.live.orders import case_text
from hil.workflows.live.run import manual_case, manual_controls
from hil.workflows.live.view import View
from hil.workflows.plan import plan_run
from tests.hil.loops import OWN
from tests.hil.report.live_runs import ask, state_once
from tests.hil.report.pages import HEATER

NOISY = HEATER | {"signals.temperature.noise": 0.05}


@pytest.fixture(scope="module")
def plan():
    return plan_run(load_rig(OWN, NOISY), "model")[0]


class Terminal(Progress):
    def say(self, text):
        self.url = text.removeprefix("Live view: ")


@pytest.fixture(scope="module")
def served(plan):
    """The feed of a manual run that has not begun to tick, and its page's address."""
    terminal = Terminal()
    with live_view(terminal) as feed:
        feed.begin_case(plan.rig, plan.case, manual_controls(plan))
        state_once(terminal.url, lambda state: "title" in state)
        yield feed, terminal.url


def test_the_page_is_served_on_loopback_to_whoever_has_its_token(served):
    _, url = served

    assert urlsplit(url).hostname == "127.0.0.1"
    assert ask(url, "/")[0] == 200


@pytest.mark.parametrize("path", ["/", "/state", "/case", "/orders"])
def test_a_request_without_the_token_or_from_another_origin_is_refused(served, path):
    feed, url = served
    request = partial(ask, path=path, body='{"order": "stop"}' if path == "/orders" else None)

    assert request(url.partition("=")[0] + "=")[0] == 403
    assert request(url[:-1])[0] == 403
    assert request(url + "%FF")[0] == 403
    assert request(url, headers={"Origin": "http://example.com"})[0] == 403
    assert request(url, headers={"Origin": "null"})[0] == 403
    assert request(url, headers={"Host": f"example.com:{urlsplit(url).port}"})[0] == 403
    assert request(url, headers={"Sec-Fetch-Site": "same-site"})[0] == 403
    assert feed.next_order() is None


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('{"order": "set", "signal": "setpoint", "level": 51}', "outside the range of setpoint, -50 to 50"),
        ('{"order": "set", "signal": "setpoint", "level": NaN}', "Give a number"),
        ('{"order": "set", "signal": "setpoint", "level": "5"}', "Give a number"),
        ('{"order": "set", "signal": "manual", "level": 0.5}', "one of false, true"),
        ('{"order": "set", "signal": "valve", "level": 1}', "no such order"),
        ('{"order": "fault", "signal": "temperature", "kind": "bias"}', "a bias fault needs it"),
        ('{"order": "fault", "signal": "temperature", "kind": "reset"}', "no such order"),
        ("[", "JSON"),
    ],
)
def test_a_wrong_order_is_refused_with_its_reason(served, body, message):
    feed, url = served

    status, text = ask(url, "/orders", body=body)

    assert status == 400
    assert message in text
    assert feed.next_order() is None


def test_a_browser_that_stalls_holds_up_no_other(served):
    _, url = served
    address = urlsplit(url)

    with socket.create_connection((address.hostname, address.port)) as stalled:
        stalled.sendall(f"GET /?{address.query} HTTP/1.1\r\nHost: {address.netloc}\r\n\r\n".encode() * 20)

        assert ask(url, "/state")[0] == 200


def test_a_server_that_reads_nothing_holds_up_no_tick_and_misses_none(plan):
    from_feed, to_server = os.pipe()
    from_server, to_feed = os.pipe()
    feed = LiveFeed(Progress(), os.fdopen(to_server, "wb"), os.fdopen(from_server, "rb"))
    # Far more than a pipe holds.
    ramp = np.arange(50_000.0)
    shown = case_layout(plan.rig, plan.case, None).columns

    feed.begin_case(plan.rig, plan.case)
    for ticks in range(50, 50_001, 50):
        feed.show(Status("scenario", ticks, None, {}, 0, 0, columns=dict.fromkeys(shown, ramp[:ticks])))
    record = execute(replace(plan, case=replace(plan.case, tests_stability=False)))
    feed.end_case(replace(record, columns=dict.fromkeys(shown, ramp)), None)

    received = []
    with os.fdopen(from_feed, "rb") as pipe, os.fdopen(to_feed, "wb"):
        pickle.load(pipe)
        while sum(map(len, received)) < len(ramp):
            received.append(pickle.load(pipe).values[0])
        feed.close()
    assert np.array_equal(np.concatenate(received), ramp)


def test_no_requirement_passes_before_its_case_is_judged(plan, heater):
    record = execute(replace(plan, case=replace(plan.case, tests_stability=False)))
    layout = case_layout(plan.rig, plan.case, None)
    values = np.array([record.columns[column] for column in layout.columns])
    view = View()
    view.take(layout)

    def states_after(message):
        view.take(message)
        state = json.loads(json.dumps(view.state(100), allow_nan=False))
        return [requirement["state"] for requirement in state["requirements"][:4]]

    # The set point goes to 20 at tick 300, and the switch follows at tick 420.
    early = states_after(Ticks(values[:, :300], "scenario", {}))
    later = states_after(Ticks(values[:, 300:301], "scenario", {}))
    judged = states_after(CaseEnded(heater.verdict, heater.requirements))

    assert early == ["not broken so far", "not broken so far", "not tested yet", "judged at the end"]
    assert later == ["broken", "not broken so far", "not tested yet", "judged at the end"]
    assert judged == ["fail", "pass", "pass", "pass"]
    assert view.state(100)["verdict"] is None


class Engineer:
    """Gives each order at its tick. The loop asks once more at each tick than there are orders."""

    def __init__(self, orders):
        self.answers = [order for tick in range(max(orders) + 1) for order in (*orders.get(tick, ()), None)]

    def next_order(self):
        return self.answers.pop(0)

    def note(self, script):
        self.script = script


def test_a_saved_manual_run_repeats_every_tick(plan):
    engineer = Engineer(
        {
            5: [SetLevel("setpoint", 3.0), SetLevel("setpoint", 8.0)],
            30: [FireFault(Fault(kind=FaultKind.STUCK, signal="temperature"))],
            40: [EndFaults(), FireFault(Fault(kind=FaultKind.SPIKE, signal="temperature", value=9.0))],
            50: [FireFault(Fault(kind=FaultKind.DRIFT, signal="temperature", value=0.1)), EndFaults()],
            60: [SetLevel("manual", 1.0), FireFault(Fault(kind=FaultKind.RATE_LIMIT, signal="valve", value=0.01))],
            70: [SetLevel("manual", 0.0)],
            200: [Stop()],
        }
    )
    by_hand = execute(replace(plan, case=manual_case(plan)), plant_io=partial(ManualPlantIO, operator=engineer))

    saved = tomllib.loads(case_text("saved", manual_controls(plan), engineer.script, by_hand.scenario_ticks, 2.0))
    (again,) = plan_run(load_rig(OWN, NOISY | saved), "model")
    replayed = execute(replace(again, case=replace(again.case, tests_stability=False)))

    measured = by_hand.columns["temperature", Tap.MEASURED]
    assert list(by_hand.true("setpoint")[4:6]) == [0, 8]
    assert len(set(measured[30:41])) == 1
    assert measured[41] - by_hand.true("temperature")[41] == pytest.approx(9, abs=0.3)
    assert replayed.scenario_ticks == 200
    for column, values in by_hand.columns.items():
        assert np.array_equal(replayed.columns[column], values), column
