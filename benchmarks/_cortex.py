"""Counting the instructions in one step, for our C and a peer's alike, on the emulated CPU alone."""

from __future__ import annotations

import functools
import io
import shutil
from collections.abc import Sequence

import numpy as np
import unicorn
from elftools.elf.elffile import ELFFile
from unicorn import arm_const

from targets.system.cache import cached
from targets.system.process import folder_of, run_tool
from targets.system.toolchain import cortex_m_flags, zig

GCC = "arm-none-eabi-gcc"
_MEMORY_BYTES = 0x100000
_RETURN = 0x80000
_STATE = 0x90000
_IN = 0xA0000
_OUT = 0xA1000
_STACK = _MEMORY_BYTES
_SCRIPT = (
    "SECTIONS { .all 0x1000 : { KEEP(*(.text.*_init)) *(.text* .rodata* .data* .bss*) } /DISCARD/ : { *(.ARM.*) } }"
)


def compilers() -> list[str]:
    return ["zig", *([GCC] if shutil.which(GCC) else [])]


def build(sources: dict[str, str], compiler: str, cpu: str, flags: Sequence[str], prefix: str = "law") -> bytes:
    """An ELF file with `PREFIX_init` and `PREFIX_step`, and software floating point."""
    if compiler == GCC:
        command = [GCC, f"-mcpu={cpu}", "-mthumb", "-mfloat-abi=soft", "-ffreestanding", "-ffunction-sections"]
        command += ["-nostdlib", f"-Wl,-e,{prefix}_step", "-T", "cortex_m.ld"]
    else:
        command = [str(zig()), "cc", *(flag.replace("reset", f"{prefix}_step") for flag in cortex_m_flags(cpu))]
    command += [*flags, *(name for name in sources if name.endswith(".c")), *(["-lgcc"] * (compiler == GCC))]

    def make() -> bytes:
        with folder_of(sources | {"cortex_m.ld": _SCRIPT}) as folder:
            run_tool(compiler, [*command, "-o", "output"], folder)
            return (folder / "output").read_bytes()

    return cached("bench", repr((command, sorted(sources.items()), _SCRIPT)), make)


def run_steps(elf: bytes, cpu: str, inputs: np.ndarray, outputs: int, prefix: str = "law") -> tuple[int, np.ndarray]:
    """(instructions in the worst step, each step's outputs), for rows of 32-bit inputs."""
    engine = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
    file = ELFFile(io.BytesIO(elf))
    engine.ctl_set_cpu_model(getattr(arm_const, f"UC_CPU_ARM_{cpu.upper().replace('-', '_')}"))
    engine.mem_map(0, _MEMORY_BYTES)
    for segment in file.iter_segments("PT_LOAD"):
        engine.mem_write(segment["p_vaddr"], segment.data())
    entries = {symbol.name: symbol["st_value"] for symbol in file.get_section_by_name(".symtab").iter_symbols()}
    blocks: list[tuple[int, int]] = []
    engine.hook_add(unicorn.UC_HOOK_BLOCK, lambda _, address, size, __: blocks.append((address, size)))

    @functools.cache
    def instructions(address: int, size: int) -> int:
        halves = iter(np.frombuffer(engine.mem_read(address, size), "<u2").tolist())
        # A first half from 0xE800 up starts a 32-bit instruction, and takes the next half with it.
        return len([next(halves) if half >= 0xE800 else half for half in halves])

    def call(name: str) -> int:
        for register, value in {"R0": _STATE, "R1": _IN, "R2": _OUT, "SP": _STACK, "LR": _RETURN | 1}.items():
            engine.reg_write(getattr(arm_const, f"UC_ARM_REG_{register}"), value)
        blocks.clear()
        engine.emu_start(entries[name] | 1, _RETURN)
        return sum(instructions(*block) for block in blocks if block[0] != _RETURN)

    call(f"{prefix}_init")
    counts = []
    answers = []
    for row in inputs:
        engine.mem_write(_IN, row.tobytes())
        counts.append(call(f"{prefix}_step"))
        answers.append(np.frombuffer(engine.mem_read(_OUT, 4 * outputs), inputs.dtype))
    return max(counts), np.array(answers)
