"""`hil probe`, on devices whose maps are right and wrong."""

import struct

import pytest
from typer.testing import CliRunner

from hil.cli.app import application
from hil.core.errors import InputError
from hil.rigfile.load import load_rig
from hil.workflows.probe import probe_device
from tests.hil.loops import OWN
from tests.targets.bench_device import VENDOR, VendorPI, on_socket
from tests.targets.peers import S7_TARGET, S7Plc, s7_plc


def device_with(valve):
    """The valve is at 10, low word first. The set point is 5, and the temperature 12.34."""
    device = VendorPI()
    device.holding[:3] = [0x40A0, 0, 1234]
    device.holding[11], device.holding[10] = struct.unpack(">2H", struct.pack(">f", valve))
    return device


def remarks(device, overrides):
    with on_socket(device) as url:
        readings = probe_device(load_rig(VENDOR, overrides), url)
    assert {function for function, *_ in device.requests} == {3}
    return {reading.point.name: reading.remark for reading in readings if reading.remark}


def test_the_command_shows_raw_and_scaled_values_and_writes_nothing():
    with on_socket(device := device_with(42.5)) as url:
        done = CliRunner().invoke(application(), ["probe", str(VENDOR), "--target", url])

    said = " ".join(done.output.split())
    assert done.exit_code == 0
    assert "temperature rig holding 2 int16 04D2 1234 12.34 -50 to 50" in said
    assert "valve device holding 10 float32 0000 422A 42.5 42.5" in said
    assert not device.written


@pytest.mark.parametrize("valve", [0.0, 42.5, -17.3])
def test_a_right_map_gets_no_remark(valve):
    assert remarks(device_with(valve), {}) == {}


@pytest.mark.parametrize("valve", [42.5, -17.3, 0.1])
def test_a_wrong_word_order_is_pointed_out(valve):
    found = remarks(device_with(valve), {"target.registers.valve.order": "ABCD"})

    assert f'With order = "CDAB" it reads {valve}: the word order may be wrong' in found["valve"]


@pytest.mark.parametrize("address", [9, 11])
@pytest.mark.parametrize("valve", [42.5, -17.3])
def test_an_address_off_by_one_is_pointed_out(address, valve):
    found = remarks(device_with(valve), {"target.registers.valve.address": address})

    assert f"With address = 10 it reads {valve}: the address may be off by one" in found["valve"]


def test_a_whole_map_counted_from_one_is_pointed_out():
    shifted = {f"target.registers.{name}.address": at for name, at in (("setpoint", 1), ("temperature", 3))}

    found = remarks(device_with(0.0), shifted)

    assert "With address = 0 it reads 5:" in found["setpoint"]
    assert "With address = 2 it reads 12.34:" in found["temperature"]


def test_a_refused_address_is_status_3_and_the_others_are_still_read():
    with on_socket(device_with(0.0)) as url:
        arguments = ["probe", str(VENDOR), "--target", url, "--set", "target.registers.valve.address=40011"]
        done = CliRunner().invoke(application(), arguments)

    assert done.exit_code == 3
    assert "4xxxx" in done.output
    assert "Read 4 of 5 values" in done.output


def test_it_reads_other_links_too():
    plc = S7Plc()
    plc.block[4:6] = (1234).to_bytes(2)
    with s7_plc(plc) as url:
        rig_file = load_rig(
            VENDOR, {"target": S7_TARGET | {"device": url}, "target.registers.valve.address": "DB9.DBD0"}
        )
        readings = {reading.point.name: reading for reading in probe_device(rig_file)}

    assert readings["temperature"].raw == 1234
    assert "refused to read valve at DB9.DBD0" in readings["valve"].remark


def test_a_rig_with_no_map_has_nothing_to_probe():
    with pytest.raises(InputError, match=r"target\.registers: is missing"):
        probe_device(load_rig(OWN))
