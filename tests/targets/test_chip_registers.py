"""What no emulator checks: addresses, clock gates, pins and divisors, against the vendors' SVD files.

pyOCD carries those files. ST's covers the STM32F41x family. Which pins reach a board's USB port is
in no SVD file; that is from Mbed's pin tables.
"""

import re
import struct
import zipfile
from dataclasses import dataclass
from functools import cache
from importlib import resources
from xml.etree import ElementTree

import pytest
import unicorn
from unicorn import arm_const

from firmware.runtime.settings import DEFAULT_SETTINGS, RuntimeSettings, SerialLine
from firmware.runtime.sources import chip_sources, chips
from targets.runners import find_runner
from tests.targets.counting_law import counting_kernel

SVD_FILES = {"stm32f4": "STM32F41x.svd", "nrf51": "nrf51.svd"}

# Where every Cortex-M has its peripherals.
PERIPHERALS_AT = 0x40000000
PERIPHERALS_SIZE = 0x20000000
# The processor's own registers are in no vendor's file.
CORE_REGISTERS_AT = 0xE000E000
CORE_REGISTERS_SIZE = 0x1000


@dataclass(frozen=True)
class SvdRegister:
    """A register as the vendor describes it."""

    address: int
    reset: int
    element: ElementTree.Element

    def field(self, name):
        """Return a field's lowest bit, its width, and the names of its values."""
        found = self.element.find(f"fields/field[name='{name}']")
        low = int(found.findtext("bitOffset") or found.findtext("lsb"))
        width = int(found.findtext("bitWidth") or int(found.findtext("msb")) - low + 1)
        names = {int(each.findtext("value"), 0): each.findtext("name") for each in found.iter("enumeratedValue")}
        return low, width, names


@cache
def svd(chip):
    """Return every register of a chip, by the name PERIPHERAL_REGISTER."""
    with (resources.files("pyocd") / "debug/svd/svd_data.zip").open("rb") as file, zipfile.ZipFile(file) as archive:
        root = ElementTree.fromstring(archive.read(SVD_FILES[chip]))
    peripherals = {each.findtext("name"): each for each in root.iter("peripheral")}
    registers = {}
    for name, peripheral in peripherals.items():
        for element in peripherals[peripheral.get("derivedFrom", name)].iterfind("registers/register"):
            first = int(peripheral.findtext("baseAddress"), 0) + int(element.findtext("addressOffset"), 0)
            for n in range(int(element.findtext("dim", "1"))):
                reset = int(element.findtext("resetValue", "0"), 16)
                label = f"{name}_{element.findtext('name').replace('[%s]', str(n))}"
                registers[label] = SvdRegister(first + 4 * n, reset, element)
    return registers


class Boot:
    """The image's start-up, on registers that only remember what is written to them."""

    def __init__(self, name, settings=DEFAULT_SETTINGS):
        chip = chips()[name]
        self.registers = svd(name)
        self.values = {register.address: register.reset for register in self.registers.values()}
        self.written = []
        flash = find_runner(name).build(counting_kernel(), settings).files["firmware.bin"]
        engine = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        engine.mem_map(*chip.flash)
        engine.mem_map(*chip.ram)
        engine.mem_map(CORE_REGISTERS_AT, CORE_REGISTERS_SIZE)
        engine.mem_write(chip.flash[0], flash)
        engine.mmio_map(
            PERIPHERALS_AT, PERIPHERALS_SIZE, read_cb=self.read, read_ud=None, write_cb=self.write, write_ud=None
        )
        stack, entry = struct.unpack_from("<II", flash)
        engine.reg_write(arm_const.UC_ARM_REG_SP, stack)
        engine.emu_start(entry, 0xFFFFFFFE, count=5000)

    def read(self, _engine, offset, *_):
        return self.values[PERIPHERALS_AT + offset]

    def write(self, _engine, offset, _size, value, _data):
        self.values[PERIPHERALS_AT + offset] = value
        self.written.append(PERIPHERALS_AT + offset)

    def __call__(self, register, field=None):
        """A register's or a field's value, by its name if the vendor gives it one."""
        value = self.values[self.registers[register].address]
        if field is None:
            return value
        low, width, names = self.registers[register].field(field)
        value = value >> low & (1 << width) - 1
        return names.get(value, value)

    def in_order(self, *names):
        """Return whether these registers were first written in this order."""
        places = [self.written.index(self.registers[name].address) for name in names]
        return places == sorted(places)


def board_source(name):
    """Return a chip's board.c."""
    return chip_sources(counting_kernel(), chips()[name], 0)["board.c"]


@pytest.mark.parametrize("name", SVD_FILES)
def test_every_register_is_at_the_vendors_address(name):
    source = board_source(name)
    ours = re.findall(r"#define (\w+)(\(\w+\))? BOARD_REGISTER\((0x\w{8})u", source)
    assert len(ours) == source.count("BOARD_REGISTER") > 10
    for register, index, address in ours:
        first = {"": register, "(pin)": f"{register}0", "(port)": register.replace("GPIO", "GPIOA")}[index]
        if int(address, 16) < CORE_REGISTERS_AT:
            assert svd(name)[first].address == int(address, 16), register


@pytest.mark.parametrize("name", SVD_FILES)
def test_every_bit_is_at_the_vendors_place(name):
    bits = re.findall(r"#define ([A-Z0-9]+)_([A-Z0-9]+)_(\w+) \(1u << (\d+)\)", source := board_source(name))
    assert len(bits) == source.count("(1u <<") > 3
    for peripheral, register, field, bit in bits:
        owner = f"{peripheral}2" if peripheral in ("USART", "TIM") else peripheral
        assert svd(name)[f"{owner}_{register}"].field(field)[:2] == (int(bit), 1), field


def test_the_stm32_opens_its_gates_then_sets_up_usart2_on_pa2_and_pa3():
    boot = Boot("stm32f4")
    assert boot("RCC_AHB1ENR", "GPIOAEN") == boot("RCC_APB1ENR", "USART2EN") == boot("RCC_APB1ENR", "TIM2EN") == 1
    assert boot.in_order("RCC_AHB1ENR", "RCC_APB1ENR", "GPIOA_AFRL", "GPIOA_MODER", "USART2_BRR", "TIM2_CR1")
    alternate = 2
    pull_up = 1
    usart2_function = 7
    for pin in (2, 3):
        assert boot("GPIOA_MODER", f"MODER{pin}") == alternate
        assert boot("GPIOA_AFRL", f"AFRL{pin}") == usart2_function
    assert boot("GPIOA_PUPDR", "PUPDR3") == pull_up
    # The debugger's pins keep their function, or the board could not be flashed again.
    assert boot("GPIOA_MODER", "MODER13") == boot("GPIOA_MODER", "MODER14") == alternate

    divisor = boot("USART2_BRR", "DIV_Mantissa") + boot("USART2_BRR", "DIV_Fraction") / 16
    assert 16e6 / (16 * divisor) == pytest.approx(115200, rel=0.002)
    assert [boot("USART2_CR1", bit) for bit in ("UE", "TE", "RE", "M", "PCE", "OVER8")] == [1, 1, 1, 0, 0, 0]
    assert boot("USART2_CR2", "STOP") == 0
    assert boot("TIM2_CR1", "CEN") == 1
    assert boot("TIM2_CR1", "DIR") == 0
    assert boot("TIM2_PSC") == 0
    assert boot("TIM2_ARR") == 2**32 - 1


def test_the_nrf51_starts_its_crystal_then_sets_up_uart0_on_pins_24_and_25():
    boot = Boot("nrf51")
    assert boot("UART0_PSELTXD") == 24
    assert boot("UART0_PSELRXD") == 25
    assert boot("GPIO_OUTSET") == 1 << 24
    assert boot("GPIO_PIN_CNF24", "DIR") == "Output"
    assert [boot("GPIO_PIN_CNF25", field) for field in ("DIR", "INPUT", "PULL")] == ["Input", "Connect", "Pullup"]
    assert boot("UART0_BAUDRATE", "BAUDRATE") == "Baud115200"
    assert boot("UART0_ENABLE", "ENABLE") == "Enabled"
    assert boot("UART0_CONFIG", "PARITY") == "Excluded"
    assert boot("UART0_CONFIG", "HWFC") == "Disabled"
    assert boot("TIMER0_MODE", "MODE") == "Timer"
    assert boot("TIMER0_BITMODE", "BITMODE") == "32Bit"
    assert boot("TIMER0_PRESCALER") == 0
    tasks = ("CLOCK_TASKS_HFCLKSTART", "UART0_TASKS_STARTRX", "UART0_TASKS_STARTTX", "TIMER0_TASKS_START")
    assert [boot(task) for task in tasks] == [1, 1, 1, 1]
    # Pins may be chosen only while the UART is off, and the timer's width only while it is stopped.
    assert boot.in_order(tasks[0], "UART0_PSELTXD", "UART0_PSELRXD", "UART0_ENABLE", *tasks[1:3])
    assert boot.in_order("TIMER0_BITMODE", "TIMER0_PRESCALER", "TIMER0_TASKS_START")


def test_the_stm32_takes_its_line_from_the_settings_and_starts_its_watchdog():
    line = SerialLine(baud=9600, parity="odd", direction_pins={"": "PC7"})

    boot = Boot("stm32f4", RuntimeSettings(line=line))

    assert 16e6 / boot("USART2_BRR") == pytest.approx(9600, rel=0.001)
    assert [boot("USART2_CR1", bit) for bit in ("M", "PCE", "PS", "RXNEIE")] == [1, 1, 1, 1]
    assert boot("RCC_AHB1ENR", "GPIOCEN") == 1
    assert boot("GPIOC_BSRR", "BR7") == 1
    assert boot("GPIOC_MODER", "MODER7") == 1
    assert boot.in_order("IWDG_KR", "IWDG_PR", "RCC_AHB1ENR", "GPIOC_BSRR", "GPIOC_MODER")


@pytest.mark.parametrize("baud", [1200, 19200])
def test_the_nrf51_takes_its_line_from_the_settings_and_starts_its_watchdog(baud):
    boot = Boot("nrf51", RuntimeSettings(line=SerialLine(baud=baud, parity="even")))

    assert boot("UART0_BAUDRATE", "BAUDRATE") == f"Baud{baud}"
    assert boot("UART0_CONFIG", "PARITY") == "Included"
    assert boot("WDT_RR0", "RR") == "Reload"
    assert boot("WDT_RREN", "RR0") == "Enabled"
    assert boot("WDT_CONFIG", "SLEEP") == "Run"
    assert boot.in_order("WDT_CRV", "WDT_TASKS_START")
