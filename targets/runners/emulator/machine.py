"""Putting an emulated chip together: Unicorn's processor, the memories, and the C code's peripherals."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass

import unicorn
from unicorn import arm_const
from unicorn.unicorn_py3.unicorn import Uc, uclib

from firmware.runtime.sources import Chip
from targets.errors import TargetError
from targets.runners.emulator import library
from targets.runners.emulator.chip_model import ChipModel, Region
from targets.runners.emulator.program import ERASED, Program

# Real RAM does not start at zero, so firmware that relies on it must fail here too.
_RAM_AT_POWER_ON = b"\xa5"

# Room for the translation of far more code than a chip holds. Unicorn would reserve a gigabyte.
_TRANSLATION_BYTES = 64 * 2**20

_NO_INTERRUPT = -1


class _Shared(ctypes.Structure):
    """The start of the C code's `board`."""

    _fields_ = (("settings", library.Settings), ("seen", library.Observations))


@dataclass(frozen=True)
class Machine:
    """A chip that is ready for its power-on reset."""

    address: int
    """Of the C code's `board`, which each of its functions takes first."""
    settings: library.Settings
    seen: library.Observations
    memories: dict[Region, ctypes.Array[ctypes.c_char]]
    owned: tuple[object, ...]
    """All else that the C code points to, which must live as long as it runs."""


def assemble(chip: Chip, model: ChipModel, program: Program) -> Machine:
    """Build a chip with the program in its flash."""
    native = library.native_library()
    state = ctypes.create_string_buffer(native.board_size())
    shared = _Shared.from_buffer(state)
    settings = shared.settings

    # UC_MODE_MCLASS would override the model, and let a Cortex-M0 run instructions that it lacks.
    engine = Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
    engine.ctl_set_cpu_model(getattr(arm_const, f"UC_CPU_ARM_{chip.cpu.upper().replace('-', '_')}"))
    engine.ctl_set_tcg_buffer_size(_TRANSLATION_BYTES)
    engine.ctl_set_tlb_mode(unicorn.UC_TLB_VIRTUAL)
    settings.handle = engine._uch
    for name in library.UNICORN_FUNCTIONS:
        setattr(settings, name, ctypes.cast(getattr(uclib, f"uc_{name}"), ctypes.c_void_p))

    memories = _map_memories(engine, model, program, settings)
    blocks = ctypes.create_string_buffer((len(program.flash) // 2 + 1) * library.BLOCK_BYTES)
    ram_copy = ctypes.create_string_buffer(model.ram.size + model.core_coupled_ram.size)
    settings.blocks = ctypes.addressof(blocks)
    settings.ram_copy = ctypes.addressof(ram_copy)
    settings.image_bytes = len(program.flash)
    settings.is_m0 = chip.cpu == "cortex-m0"
    settings.reset_clock_hz = chip.clock_hz
    settings.stack_limit = program.stack_limit

    address = ctypes.addressof(state)
    for peripheral in model.peripherals.values():
        if peripheral.model:
            interrupts = (*peripheral.interrupts, *[_NO_INTERRUPT] * library.MOST_LINES)[: library.MOST_LINES]
            placement = library.Placement(peripheral.base, peripheral.size, *peripheral.gate, interrupts)
            native.board_add(address, library.PERIPHERAL_TYPES.index(peripheral.model), ctypes.byref(placement))
    if not native.board_attach(address):
        raise TargetError("Unicorn refused the emulator's hooks. Install hilrig again")
    return Machine(address, settings, shared.seen, memories, (engine, state, blocks, ram_copy))


def _map_memories(
    engine: Uc, model: ChipModel, program: Program, settings: library.Settings
) -> dict[Region, ctypes.Array[ctypes.c_char]]:
    memories = {}
    for position, region in enumerate((model.flash, model.ram, model.core_coupled_ram)):
        if not region.size:
            continue
        is_flash = region is model.flash
        content = program.flash.ljust(region.size, ERASED) if is_flash else _RAM_AT_POWER_ON * region.size
        memories[region] = ctypes.create_string_buffer(content, region.size)
        address = ctypes.addressof(memories[region])
        rights = unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC if is_flash else unicorn.UC_PROT_ALL
        engine.mem_map_ptr(region.start, region.size, rights, address)
        settings.memories[position] = library.Memory(address, *region)
    if model.flash.start:
        # The processor boots from address 0, where the flash appears a second time.
        engine.mem_map(0, model.flash.size, unicorn.UC_PROT_READ)
        engine.mem_write(0, memories[model.flash].raw)
    return memories
