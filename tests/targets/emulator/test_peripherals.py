"""The peripherals: what they do, by the reference manual, and where they are, by the vendors' SVD files."""

import math
import re
from importlib import resources

import pytest

from targets.runners.emulator.chip_model import chip_model
from targets.runners.emulator.library import compiled_library
from tests.targets.emulator.images import board_with, words
from tests.targets.test_chip_registers import svd

# The STM32F41x file has other names for these, or lacks them.
NOT_IN_THE_SVD = {"SysTick", "SCB", "DWT", "ITM", "MPU", "DBGMCU", "ADC_COMMON"}

UART_ON = "ALL_CLOCKS_ON; R(0x40004408) = 16000000 / 10000;"


def offsets_in_source(model):
    """Return the names that a peripheral's C file gives to offsets."""
    source = (resources.files("targets.runners.emulator") / f"native/peripherals/{model}.c").read_text()
    return {name: int(value, 16) for name, value in re.findall(r"(\w+) = (0x[0-9A-F]{2,3})\b", source)}


@pytest.mark.parametrize("chip", ["stm32f4", "nrf51"])
def test_every_modelled_register_is_at_the_vendors_address(chip):
    model = chip_model(chip)
    vendors = svd(chip)
    for name, peripheral in model.peripherals.items():
        if peripheral.model is None or name in NOT_IN_THE_SVD:
            continue
        # The DMA's file also names offsets within one stream.
        ours = {f"{name}_{register}": offset for register, offset in offsets_in_source(peripheral.model).items()}
        ours |= {f"{name}_{register}": offset for offset, register in model.register_names(name).items()}
        shared = ours.keys() & vendors.keys()
        assert shared, name
        assert {key: peripheral.base + ours[key] for key in shared} == {key: vendors[key].address for key in shared}


@pytest.mark.slow
def test_the_c_code_builds_for_windows():
    assert b"board_run" in compiled_library("-target", "x86_64-windows-gnu")


def test_every_clock_gate_is_at_the_vendors_bit():
    registers = {0x30: "RCC_AHB1ENR", 0x40: "RCC_APB1ENR", 0x44: "RCC_APB2ENR"}
    gates = {name: each.gate for name, each in chip_model("stm32f4").peripherals.items() if each.gate[0]}
    assert len(gates) > 30
    for name, (offset, bit) in gates.items():
        assert svd("stm32f4")[registers[offset]].field(f"{name}EN")[0] == bit, name


def test_a_uart_takes_each_characters_time_on_the_wire_parity_included():
    board = board_with(f"""
        void on_usart2(void) {{ R(0x40004404) = R(0x40004404); }}
        int main(void) {{ {UART_ON} R(0x4000440C) = 0x342C; ENABLE(38); SLEEP; }}
    """)
    board.sleep(0.001)
    board.send(b"hello")

    assert board.receive(1) == b"hello"
    # Five characters of 11 bits at 10,000 baud, and the last one's echo.
    assert board.now() - 0.001 == pytest.approx(6 * 11 / 10_000, abs=20e-6)


def test_a_byte_that_is_not_read_in_time_is_kept_and_the_next_ones_are_lost():
    board = board_with(f"""
        volatile uint32_t status, data;
        void on_tick(void) {{ status = R(0x40004400); data = R(0x40004404); }}
        int main(void) {{ {UART_ON} R(0x4000440C) = 0x200C; TICK_EVERY(160000); SLEEP; }}
    """)
    board.sleep(0.001)
    board.send(b"abc")
    board.sleep(0.01)

    overrun_flag = 1 << 3
    assert words(board, "data") == [ord("a")]
    assert words(board, "status")[0] & overrun_flag
    assert board.seen.overruns == 2


def test_a_timer_interrupts_at_its_rate_and_a_preloaded_duty_waits_for_the_next_period():
    board = board_with("""
        volatile uint32_t updates;
        void on_tim3(void) { R(0x40000410) = ~1u; if (++updates == 5) R(0x40000434) = 750; }
        int main(void) {
            CLOCK_168_MHZ; ALL_CLOCKS_ON; R(0x40000428) = 83; R(0x4000042C) = 999; R(0x40000434) = 250;
            R(0x40000418) = 0x68; R(0x40000420) = 1; R(0x40000414) = 1; R(0x40000410) = 0; R(0x4000040C) = 1;
            ENABLE(29); R(0x40000400) = 1; SLEEP;
        }
    """)
    pwm = board.probe_pin("TIM3", 1)
    board.sleep(0.0105)

    # APB1 runs at 42 MHz, and its timers at 84 MHz. So a period is 1 ms, and the new duty starts with the seventh.
    assert words(board, "updates") == [10]
    assert board.take_mean(pwm) == pytest.approx((6 * 0.25 + 4.5 * 0.75) / 10.5, abs=0.002)


def test_a_timer_triggers_a_scan_of_the_adc_which_dma_stores_round_and_round():
    board = board_with("""
        volatile uint16_t samples[4]; volatile uint32_t rounds;
        void on_dma2_0(void) { R(0x40026408) = 0x3D; ++rounds; }
        int main(void) {
            ALL_CLOCKS_ON; ENABLE(56);
            R(0x40026414) = 4; R(0x40026418) = 0x4001204C; R(0x4002641C) = (uint32_t)samples; R(0x40026410) = 0x2D11;
            R(0x40012004) = 1 << 8; R(0x4001202C) = 1 << 20; R(0x40012034) = 3 | 7 << 5; R(0x40012008) = 0x16000301;
            R(0x4000002C) = 15999; R(0x40000004) = 0x20; R(0x40000000) = 1; SLEEP;
        }
    """)
    board.drive_pin("ADC1", 3, 1234)
    board.drive_pin("ADC1", 7, 4095)
    board.sleep(0.0205)

    assert words(board, "samples", "H") == [1234, 4095, 1234, 4095]
    assert words(board, "rounds") == [10]


def test_an_edge_on_a_pin_interrupts_and_a_port_without_its_clock_does_nothing():
    board = board_with("""
        void on_pin0(void) { R(0x40013C14) = 1; R(0x40020018) = R(0x40020418) = 1 << 5; }
        int main(void) {
            R(0x40023830) = 1; R(0x40020000) |= 1 << 10; R(0x40020400) |= 1 << 10;
            R(0x40013C00) = R(0x40013C08) = 1; ENABLE(6); SLEEP;
        }
    """)
    with_clock = board.probe_pin("GPIOA", 5)
    without_clock = board.probe_pin("GPIOB", 5)
    board.sleep(0.001)
    assert board.level(with_clock) == 0

    board.drive_pin("GPIOA", 0, 1)
    board.sleep(0.001)
    assert board.level(with_clock) == 1
    assert math.isnan(board.level(without_clock))
    assert "GPIOB_BSRR" in board.gating_hint()
