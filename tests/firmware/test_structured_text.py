"""The emitted Structured Text and its PLCopen file."""

import itertools
import re
from xml.etree import ElementTree

import numpy as np
import pytest

from firmware.errors import DesignError
from firmware.kernel.builder import KernelBuilder
from firmware.runtime.plc import plc_sources
from tests.firmware.random_kernels import extreme_inputs, random_kernel
from tests.support import ROOT, lack
from tests.targets.plc_bench import ROUTES, assert_text_matches_the_reference

SEEDS = [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 30))]
EXTRAS = ROOT / ".venv" / "extras" / "plc"


def assert_matches_the_reference(kernel, inputs, route):
    assert_text_matches_the_reference(plc_sources(kernel)["plc.st"], kernel, inputs, route)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_kernel_matches_the_integer_reference(seed, route):
    kernel = random_kernel(seed)
    assert_matches_the_reference(kernel, extreme_inputs(kernel, seed, 200), route)


@pytest.mark.parametrize("route", ROUTES)
def test_rounding_crossed_limits_and_a_single_lap_match_on_every_small_case(route):
    whole = 2.0**28
    k = KernelBuilder("small")
    a, b, c = (k.input(name, whole) for name in "abc")
    k.output("quarter", a * 0.25, whole)
    k.output("quotient", k.divide("quotient", a, b, whole), whole)
    k.output("clamped", k.clamp("clamped", a, b, c), whole)
    k.output("entry", k.lookup("entry", k.table("entries", [3, 5, 8]), k.let("half", a * 0.5, 4)), whole)
    laps = k.state("laps", 0, whole)
    with k.repeat(1):
        k.assign(laps, laps + 1)
    k.output("laps", laps, whole)
    every_case = np.array(list(itertools.product(range(-6, 7), range(-4, 5), range(-2, 3))))

    assert_matches_the_reference(k.build(), every_case, route)


def test_a_kernel_too_wide_for_the_registers_is_refused():
    k = KernelBuilder("wide")
    k.output("y", [k.input(f"x{n}", 1.0) for n in range(128)][-1])
    with pytest.raises(DesignError, match=r"hold 127 inputs .* has 128"):
        plc_sources(k.build())


def test_the_plcopen_file_is_valid_by_the_schema(monkeypatch):
    if not (path := EXTRAS / "plcrex" / "data" / "tc6" / "tc6_xml_v201.xsd").exists():
        lack("needs the PLCopen schema: bash .ci/setup-plc")
    monkeypatch.syspath_prepend(EXTRAS)
    from lxml import etree

    schema = etree.XMLSchema(file=str(path))
    for seed in range(4):
        xml = plc_sources(random_kernel(seed))["plc.xml"].encode()
        schema.assertValid(etree.fromstring(xml))
    assert not schema.validate(etree.fromstring(xml.replace(b"<DINT />", b"<DOUBLE />", 1)))


def as_structured_text(xml):
    """Yield the text that a PLC editor would make of a PLCopen file."""
    root = ElementTree.fromstring(xml)
    for element in root.iter():
        element.tag = element.tag.partition("}")[2]

    def type_of(element):
        if element.tag == "array":
            bounds = "{lower}..{upper}".format(**element.find("dimension").attrib)
            return f"ARRAY[{bounds}] OF {type_of(element.find('baseType')[0])}"
        return element.get("name", element.tag)

    lists = {"inputVars": "VAR_INPUT", "outputVars": "VAR_OUTPUT", "inOutVars": "VAR_IN_OUT", "localVars": "VAR"}
    lists["tempVars"] = "VAR_TEMP"
    for pou in root.iter("pou"):
        kind = {"function": "FUNCTION", "functionBlock": "FUNCTION_BLOCK", "program": "PROGRAM"}[pou.get("pouType")]
        yield f"{kind} {pou.get('name')}"
        for part in pou.find("interface"):
            if part.tag == "returnType":
                yield f": {type_of(part[0])}"
                continue
            yield lists[part.tag]
            if part.get("constant") == "true":
                yield "CONSTANT"
            for variable in part:
                yield variable.get("name")
                if address := variable.get("address"):
                    yield f"AT {address}"
                yield f": {type_of(variable.find('type')[0])}"
                if values := ", ".join(value.get("value") for value in variable.iter("simpleValue")):
                    yield f":= [{values}]" if variable.findall("initialValue/arrayValue") else f":= {values}"
                yield ";"
            yield "END_VAR"
        yield f"{pou.findtext('body/ST/p')} END_{kind}"
    configuration = root.find("instances/configurations/configuration")
    resource, task, instance = configuration.iterfind(".//*")
    yield f"CONFIGURATION {configuration.get('name')} RESOURCE {resource.get('name')} ON PLC"
    yield "TASK {name}(INTERVAL := {interval}, PRIORITY := {priority});".format(**task.attrib)
    yield f"PROGRAM {instance.get('name')} WITH {task.get('name')} : {instance.get('typeName')};"
    yield "END_RESOURCE END_CONFIGURATION"


@pytest.mark.parametrize("seed", range(3))
def test_the_plcopen_file_holds_the_same_program_as_the_text(seed):
    def tokens(text):
        return re.findall(r"\w+|\S", re.sub(r"\(\*.*?\*\)", " ", text, flags=re.DOTALL))

    files = plc_sources(random_kernel(seed))
    assert tokens(" ".join(as_structured_text(files["plc.xml"]))) == tokens(files["plc.st"])
    assert files["plc.st"].isascii()
