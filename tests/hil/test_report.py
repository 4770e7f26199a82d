import json
from html.parser import HTMLParser
from xml.etree import ElementTree

import hil
from tests.hil.loops import OWN

HOSTILE = '<script>alert("x")</script> */ ??/ $\\frac{$ [/red] \x1b[2J\x00 ]]> \n#error'


def test_text_from_a_rig_file_stays_text_everywhere(tmp_path):
    overrides = {
        "name": HOSTILE,
        "description": HOSTILE,
        "signals.valve.unit": "$\\frac{$ */",
        "require": [{"id": HOSTILE, "text": HOSTILE, "metric": "tracking.mean_abs_error", "max": 0}],
        "fault": [{"kind": "bias", "signal": "temperature", "value": 1, "at": "5 min"}],
    }
    result = hil.run(OWN, target="host", out=tmp_path, overrides=overrides)
    assert (result.status, result.metrics["firmware.mismatches"]) == (1, 0)

    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), texts.append
    parser.feed(result.report.read_text("utf-8"))
    assert ("script" in tags, "img" in tags, HOSTILE in texts) == (False, True, True)
    case = ElementTree.parse(tmp_path / "junit.xml").find("testsuite/testcase")
    assert (case.get("name")[:30], case[0].tag) == (HOSTILE[:30], "failure")
    assert json.loads((tmp_path / "result.json").read_text())["requirements"][0]["id"] == HOSTILE
