import struct
import threading
import time

import numpy as np
import pytest

import hil
from tests.hil.devices import example_device
from tests.hil.loops import OWN, Loop
from tests.targets.bench_device import VENDOR, VendorPI, on_pty, on_socket

NAMES = ["margins.gain_db", "margins.phase_deg", "margins.delay_s", "margins.peak_sensitivity", "margins.disk"]
REFERENCE = [10.891, 50.80, 21.34, 1.719, 0.763]
NEAR = [{"id": "near", "metric": "tracking.mean_abs_error", "max": 100}]


def assert_reference_margins(result):
    assert result.passed, result.problems
    assert [result.metrics[name] for name in NAMES] == pytest.approx(REFERENCE, rel=0.002)


def test_the_example_with_its_own_controller():
    assert_reference_margins(hil.run(OWN))


def test_the_example_device_passes_the_vendors_rig():
    with example_device("pi_device.py") as url:
        assert_reference_margins(hil.run(VENDOR, target=url, overrides={"target.boot": "60 s"}))


def test_over_rtu_it_touches_only_the_registers_that_the_map_names():
    with on_pty(device := VendorPI()) as url:
        assert_reference_margins(hil.run(VENDOR, target=url))
    assert device.written == {0, 1, 2, 100}
    assert {(at, count) for function, at, count in device.requests if function == 3} <= {
        (0, 2),
        (0, 3),
        (2, 1),
        (10, 1),
        (10, 2),
        (100, 1),
        (101, 1),
    }


def test_coarse_registers_and_a_long_dead_time_do_not_bend_the_margins():
    class Coarse(VendorPI):
        def step(self):
            self.holding[2] = self.holding[2] * 10 & 0xFFFF
            super().step()
            self.holding[10] = round(10 * self.valve) & 0xFFFF

    tenths = {"type": "int16", "scale": 0.1}
    registers = {
        f"target.registers.{name}": tenths | {"address": at} for name, at in (("temperature", 2), ("valve", 10))
    }
    with on_socket(Coarse(gain=0.05)) as url:
        result = hil.run(VENDOR, target=url, overrides=registers | {"plant.delay": "200 s"})
    gain_db, phase_deg, delay_s = Loop(([1.5], [400, 50, 1]), ([2, 0.05], [40, 0]), 2.0, 100).margins()
    assert result.metrics[NAMES[0]] == pytest.approx(gain_db, abs=0.1)
    assert result.metrics[NAMES[1]] == pytest.approx(phase_deg, abs=0.5)
    assert result.metrics[NAMES[2]] == pytest.approx(delay_s, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("amplitude", "status"), [(100, 0), (1, 3)])
def test_noise_inside_the_device_is_no_instability_but_drowns_a_small_multisine(amplitude, status):
    class Noisy(VendorPI):
        random = np.random.default_rng(0)

        def step(self):
            super().step()
            noisy = self.valve + 0.3 * self.random.standard_normal()
            self.holding[11], self.holding[10] = struct.unpack(">2H", struct.pack(">f", noisy))

    with on_socket(Noisy()) as url:
        result = hil.run(VENDOR, target=url, overrides={"margins.amplitude": amplitude, "margins.max_ticks": 20_000})
    assert result.status == status, result.problems
    if result.passed:
        assert result.metrics[NAMES[0]] == pytest.approx(REFERENCE[0], abs=0.3)
    else:
        assert "noise in the device" in result.problems[0]


def test_a_limit_inside_the_device_does_not_bend_the_margins():
    with on_socket(VendorPI(limit=15)) as url:
        result = hil.run(VENDOR, target=url)
    assert [result.metrics[name] for name in NAMES] == pytest.approx(REFERENCE, rel=0.009)


@pytest.mark.parametrize(
    ("gain", "cause"), [(2.5, "margins.gain_db"), (4.3, "unstable"), (-1.2, "latched"), (0.0, "is open")]
)
def test_a_badly_tuned_device_with_no_limit_of_its_own_fails(gain, cause):
    with on_socket(VendorPI(gain, limit=1e30)) as url:
        result = hil.run(VENDOR, target=url)
    assert result.status == 1, result.problems
    assert cause in result.problems[0], result.problems


def test_what_cannot_be_seen_of_their_device_is_never_a_pass():
    with on_socket(VendorPI()) as url:
        result = hil.run(
            VENDOR, target=url, overrides={"require": [{"id": "x", "metric": "firmware.mismatches", "max": 0}]}
        )
    assert result.status == 3
    assert result.metrics["firmware.mismatches"] is None


@pytest.mark.parametrize("ending", ["finished", "failed"])
def test_safe_values_are_written_on_any_exit(ending):
    class Device(VendorPI):
        def step(self):
            super().step()
            self.holding[11] = 0x7FC0 if ending == "failed" and self.steps > 50 else self.holding[11]

    safe = {"signals.setpoint.safe": -3.0, "signals.valve.safe": 2.0, "require": NEAR}
    with on_socket(device := Device()) as url:
        assert hil.run(VENDOR, target=url, overrides=safe).passed == (ending == "finished")
    assert struct.unpack(">ff", struct.pack(">4H", *device.holding[:2], *device.holding[11:9:-1])) == (-3, 2)


def test_safe_values_that_cannot_be_written_are_no_pass():
    class Stubborn(VendorPI):
        def serve(self, pdu):
            return b"\x90\x02" if pdu[:3] == b"\x10\0\x0a" else super().serve(pdu)

    with on_socket(Stubborn()) as url:
        result = hil.run(VENDOR, target=url, overrides={"signals.valve.safe": 0.0, "require": NEAR})
    assert result.status == 3
    assert "safe values could not be written" in result.problems[0]


def test_a_device_with_no_handshake_runs_free_in_real_time():
    device = VendorPI()

    def scan():
        while device.running:
            device.step()
            time.sleep(0.04)

    free = {"target.handshake": None, "require": NEAR, "scenario.duration": "4 min", "scenario.setpoint": 5}
    with on_socket(device) as url:
        threading.Thread(target=scan, daemon=True).start()
        result = hil.run(VENDOR, target=url, speed=50, overrides=free)
    assert 100 not in device.written
    assert np.mean(result.trace["temperature"][-30:]) == pytest.approx(5, abs=1)
