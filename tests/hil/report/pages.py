"""A run that has a bit of everything, and ways to read its page."""

import base64
import json
from html.parser import HTMLParser

import numpy as np

import hil
from tests.hil.loops import OWN

HOSTILE = '</script><script>alert("x")</script><img src=x onerror=alert(1)> $$\\frac{$$ <!-- */ [/red] ]]>'

# The set point and the switch are played in, so what follows from them is known without a simulation.
REQUIREMENTS = [
    {"id": "low", "always": "setpoint < 10"},
    {"id": "roomy", "always": "setpoint <= 26 and not (setpoint < -30)"},
    {"id": "switch", "when": "setpoint > 15", "then": "manual", "within": "300 s", "for": "20 s"},
    {"id": "peak", "metric": "signal.setpoint.max", "max": 25},
    {"id": "wear", "metric": "signal.setpoint.travel", "max": 12},
    {"id": "overshoot", "metric": "tracking.overshoot_pct", "max": 50},
]
HEATER = {
    "controller.manual": True,
    "scenario.setpoint": [["90 s", 5], ["10 min", 20]],
    "scenario.inputs": {"manual": [["14 min", True], ["15 min", False]]},
    "fault": [{"kind": "bias", "signal": "temperature", "value": 0.2, "at": "6 min", "duration": "1 min"}],
    "require": REQUIREMENTS,
}


def run_heater(folder, overrides=None):
    return hil.run(OWN, target="model", out=folder, overrides=HEATER | (overrides or {}))


class Page(HTMLParser):
    """A page's tags, texts, table rows and plots, as they are before any script has run."""

    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.texts = []
        self.rows = []
        self.data = None
        self._plots_by_row = {}
        self._is_in_cell = False
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        attributes = dict(attributes)
        if tag == "tr" and attributes.get("class") != "moment":
            self.rows.append([])
        if tag == "td" and "colspan" not in attributes:
            self.rows[-1].append("")
            self._is_in_cell = True
        if "data-plot" in attributes and self.rows and self.rows[-1]:
            self._plots_by_row.setdefault(self.rows[-1][0], int(attributes["data-plot"]))

    def handle_endtag(self, tag):
        self._is_in_cell &= tag != "td"

    def handle_data(self, data):
        if self.cdata_elem == "script":
            self.data = self.data or json.loads(data)
            return
        self.texts.append(data)
        if self._is_in_cell:
            self.rows[-1][-1] += data

    def row(self, first_cell):
        return next(row for row in self.rows if row[:1] == [first_cell])

    def moment(self, requirement):
        """The plot under a requirement."""
        return self.data["plots"][self._plots_by_row[requirement]]

    def curve(self, plot_row, label):
        """The ticks and the values of the first curve that has a label."""
        curve = next(curve for curve in plot_row["curves"] if curve["label"] == label)
        return decoded(self.data["series"][curve["series"]])


def unpacked(packed):
    return np.frombuffer(base64.b64decode(packed["float32"]), "<f4").astype(float) + packed["offset"]


def decoded(series):
    values = unpacked(series["values"])
    ticks = np.frombuffer(base64.b64decode(series["ticks"]), "<u4") if series["ticks"] else np.arange(len(values))
    return ticks, values
