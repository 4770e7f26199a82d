"""What a reviewer reads in generated code is true, and two rigs' code can share one image."""

import importlib.metadata
import re
import subprocess

import numpy as np
import pytest

from firmware.blocks.channel import WHOLE_NUMBERS
from firmware.emit.c import emit_c
from firmware.emit.micropython import emit_micropython
from firmware.emit.names import comment_text
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.evaluate import IntegerEvaluator
from firmware.kernel.ranges import ANY_WORD, flag_ports, word_ranges
from firmware.runtime.plc import plc_sources
from hil.rigfile.load import load_rig
from tests.firmware.c_programs import compile_program
from tests.firmware.random_kernels import extreme_inputs, random_kernel
from tests.support import ROOT, design_of

# A PID with kp = 1.2 and a sample time of 2 s. Its sensor reads ±50 K, and its valve moves ±100%.
PID_RIG = ROOT / "tests" / "formats" / "1" / "rigs" / "pid.toml"
FILES = ("law.c", "law.h", "law.py", "plc.st", "plc.xml")


@pytest.fixture(scope="module")
def texts():
    kernel = design_of(PID_RIG).kernel
    return emit_c(kernel) | plc_sources(kernel) | {"law.py": emit_micropython(kernel)}


@pytest.mark.parametrize("name", FILES)
def test_each_file_names_its_algorithm_sample_time_rig_and_generator(texts, name):
    assert re.search(r"controller: pid \(.*kp = 1\.2,", texts[name])
    assert "Sample time: 2 s" in texts[name]
    assert f"sha256 {load_rig(PID_RIG).sha256}" in texts[name]
    assert f"hilrig {importlib.metadata.version('hilrig')}" in texts[name]


@pytest.mark.parametrize("name", ["law.c", "law.py", "plc.st"])
def test_a_limit_has_a_name_a_scale_and_an_engineering_value(texts, name):
    # 50 K and 2.5% of the span of 100 K.
    assert re.search(rf"TEMPERATURE_FAULT_HIGH_Q22\b.*\b{int(52.5 * 2**22)}\b.* 52\.5 K", texts[name])
    assert re.search(r"out_valve\b.* Q21, -100 to 100 %", texts[name])
    assert "Check the sensor temperature" in texts[name]


def test_every_named_word_is_its_engineering_value_at_its_scale(texts):
    constants = re.findall(r"#define \w+_Q(\d+) \(?(-?)INT32_C\((\d+)\)+ /\* (\S+)", texts["law.c"])

    assert len(constants) > 10
    for scale, sign, word, value in constants:
        assert int(sign + word) / 2 ** int(scale) == pytest.approx(float(value), rel=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_no_input_takes_an_output_outside_its_stated_range(seed):
    kernel = random_kernel(seed)
    ranges = word_ranges(kernel)

    outputs, _ = IntegerEvaluator(kernel).run(extreme_inputs(kernel, seed, 100))

    for port, words in zip(kernel.outputs, outputs.T, strict=True):
        assert ranges[port].low <= words.min() <= words.max() <= ranges[port].high


def test_a_range_follows_limits_through_state_choices_and_scales():
    k = KernelBuilder("limits")
    switch = k.input("switch", WHOLE_NUMBERS)
    count = k.input("count", WHOLE_NUMBERS)
    last = k.state("last", 0, WHOLE_NUMBERS)
    k.output("negated", -last, 100)
    k.assign(last, k.select("chosen", switch, 0, 7, k.clamp("limited", count, -3, 5)))
    k.output("sum", last + count, WHOLE_NUMBERS)
    k.output("is_high", k.select("is_high", count, 4, 1, 0), WHOLE_NUMBERS)
    kernel = k.build()
    negated, total, _ = kernel.outputs

    ranges = word_ranges(kernel)

    assert np.multiply(ranges[negated], negated.resolution).tolist() == [-7, 3]
    assert ranges[total] == ANY_WORD
    assert {port.name for port in flag_ports(kernel)} == {"switch", "is_high"}


@pytest.mark.parametrize("text", ["a*/b", "/*", "(*x*)", "a//b", 'say """', "end??/", "{pragma}", "x\\\ny", "**)"])
def test_no_text_can_open_or_close_a_comment(text):
    assert not re.search(r'\*/|/\*|\(\*|\*\)|//|["?{}\\\n]', comment_text(text))


def amplifier(name, gain):
    k = KernelBuilder(name)
    k.output("y", gain * k.input("x", WHOLE_NUMBERS), WHOLE_NUMBERS)
    return k.build()


def test_two_rigs_link_into_one_program(tmp_path):
    sources = {}
    for file_stem, kernel in {"tank": amplifier("Tank", 2), "vat": amplifier("2nd vat", 3)}.items():
        files = emit_c(kernel)
        sources[f"{file_stem}.h"] = files["law.h"]
        sources[f"{file_stem}.c"] = files["law.c"].replace('"law.h"', f'"{file_stem}.h"')
    sources["main.c"] = """
        #include "tank.h"
        #include "vat.h"
        #ifdef law_step
        #error "law_step could mean either"
        #endif
        int main(void)
        {
            tank_state tank;
            n_2nd_vat_state vat;
            int32_t in[TANK_INPUTS] = {7}, between[TANK_OUTPUTS], out[N_2ND_VAT_OUTPUTS];
            tank_init(&tank);
            n_2nd_vat_init(&vat);
            tank_step(&tank, in, between);
            n_2nd_vat_step(&vat, between, out);
            return out[N_2ND_VAT_OUT_Y];
        }
    """

    assert subprocess.run([compile_program(sources, tmp_path, "-O0")]).returncode == 42
