"""An ELF image for an emulated chip: its bytes, its symbols and its source lines."""

from __future__ import annotations

import io
import itertools
import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile
from elftools.elf.sections import ARMAttributesSection, SymbolTableSection

from targets.errors import SetupError
from targets.runners.emulator.chip_model import ChipModel, Region

# What flash holds where nothing has been programmed.
ERASED = b"\xff"

# A Cortex-M boots from the first two words of flash: the stack pointer and the reset handler's address.
_BOOT_VECTORS = struct.Struct("<II")

# The address of Thumb code, the only kind that a Cortex-M has, is given with this bit set.
_THUMB_BIT = 1

# The code of ARMv7 in Tag_CPU_arch. Lower ones are older, and are what plain assembler files state.
_ARMV7 = 10

# A linked image has one group of build attributes. A damaged length makes the reader yield the same one for ever.
_MOST_ATTRIBUTE_GROUPS = 8

# A linker script's reservation for the stack or the heap holds no variables.
_RESERVATION = re.compile("stack|heap", re.IGNORECASE)


class Symbol(NamedTuple):
    """A function or a variable."""

    name: str
    address: int
    size: int
    is_function: bool
    is_global: bool


@dataclass(frozen=True)
class Program:
    """An image that has been checked against its chip."""

    elf: bytes
    flash: bytes
    """From the start of the chip's flash."""
    ram_bytes: int
    stack_limit: int
    """The lowest address that the main stack may use."""
    all_symbols: tuple[Symbol, ...]
    symbols: Mapping[str, Symbol]
    """By name. A global symbol hides static ones, and static ones that share a name are left out."""

    def place_of(self, address: int) -> str:
        """Name a place in the code for the user: its function and source line, where the image has them."""
        functions = [each for each in self.all_symbols if each.is_function and 0 <= address - each.address < each.size]
        line = self._source_line(address)
        if not functions:
            return f"the code at {address:#010x}" + (f" ({line})" if line else "")
        return f"{max(functions, key=lambda each: each.is_global).name} ({line or f'{address:#010x}'})"

    def _source_line(self, address: int) -> str:
        # Damaged debugging data makes the reader raise anything. The report then only lacks the line.
        with suppress(Exception):
            debugging = ELFFile(io.BytesIO(self.elf)).get_dwarf_info()
            for table in filter(None, map(debugging.line_program_for_CU, debugging.iter_CUs())):
                line = ""
                for row, after in itertools.pairwise(entry.state for entry in table.get_entries() if entry.state):
                    # Line 0 is code that the compiler made. It belongs to the line before.
                    if row.line:
                        # Files count from 0 since DWARF 5, and from 1 before.
                        path = table["file_entry"][row.file - (table["version"] < 5)].name.decode(errors="replace")
                        file_name = re.split(r"[/\\]", path)[-1]
                        line = f"{file_name}:{row.line}"
                    if not row.end_sequence and row.address <= address < after.address:
                        return line
        return ""


def read_program(elf: bytes, model: ChipModel, chip_name: str) -> Program:
    """Read an ELF file, or raise `SetupError` if it is damaged or is not for this chip."""
    try:
        file = ELFFile(io.BytesIO(elf))
        if file["e_machine"] != "EM_ARM" or not file.little_endian:
            raise SetupError(f"the image is for {file.get_machine_arch()}, and the {chip_name} is a little-endian ARM")
        flash = _flash_content(file, model, chip_name)
        _check_architecture(file, model, chip_name)
        stack_top = _checked_stack_top(flash, model, chip_name)
        symbols = tuple(_symbols(file))
        in_ram = _sections_in_ram(file, model)
    except SetupError:
        raise
    except Exception as error:  # The reader lets whatever a damaged file causes through.
        raise SetupError(f"the image is not an ELF file, or is damaged: {error}. Build it again") from error
    ram_bytes = sum(region.size for _, region in in_ram)
    return Program(elf, flash, ram_bytes, _stack_limit(stack_top, in_ram, symbols, model), symbols, _by_name(symbols))


def _check_architecture(file: ELFFile, model: ChipModel, chip_name: str) -> None:
    """Refuse code for a processor with more instructions. An image without Arm's build attributes cannot be told."""
    for section in file.iter_sections("SHT_ARM_ATTRIBUTES"):
        assert isinstance(section, ARMAttributesSection)
        vendors = itertools.islice(section.iter_subsections(), _MOST_ATTRIBUTE_GROUPS)
        all_groups = (
            group for vendor in vendors if vendor["vendor_name"] == "aeabi" for group in vendor.iter_subsubsections()
        )
        groups = list(itertools.islice(all_groups, _MOST_ATTRIBUTE_GROUPS))
        if len(groups) == _MOST_ATTRIBUTE_GROUPS:
            raise SetupError("the image is damaged: its build attributes have no end. Build it again")
        for attribute in (attribute for group in groups for attribute in group.iter_attributes("TAG_CPU_ARCH")):
            if attribute.value >= _ARMV7 and attribute.value not in model.architectures:
                raise SetupError(f"the image is compiled for another processor than the {chip_name}'s. Check -mcpu")


def _flash_content(file: ELFFile, model: ChipModel, chip_name: str) -> bytes:
    flash = bytearray()
    for segment in file.iter_segments("PT_LOAD"):
        content = segment.data()
        address = segment["p_paddr"]
        if len(content) != segment["p_filesz"]:
            raise SetupError("the image is damaged: the ELF file is cut short. Build it again")
        if content and model.flash.holds(address, len(content)):
            offset = address - model.flash.start
            flash = flash.ljust(offset + len(content), ERASED)
            flash[offset : offset + len(content)] = content
    if len(flash) < _BOOT_VECTORS.size:
        raise SetupError(f"the image has no ARM code at {model.flash.start:#x}: it is not for the {chip_name}")
    return bytes(flash)


def _checked_stack_top(flash: bytes, model: ChipModel, chip_name: str) -> int:
    stack_top, reset_handler = _BOOT_VECTORS.unpack_from(flash)
    if not (reset_handler & _THUMB_BIT and Region(model.flash.start, len(flash)).holds(reset_handler)):
        raise SetupError(
            f"the image has no vector table at {model.flash.start:#x}: it is not for the {chip_name}, is damaged, "
            "or is linked to follow a boot loader. Link it for the start of flash"
        )
    if not any(region.holds(stack_top - 1) for region in (model.ram, model.core_coupled_ram)):
        ram_end = model.ram.start + model.ram.size
        raise SetupError(
            f"the image's stack starts at {stack_top:#x}, and the emulated {chip_name}'s RAM is from "
            f"{model.ram.start:#x} to {ram_end:#x}: it is for another chip"
        )
    return int(stack_top)


def _symbols(file: ELFFile) -> Iterator[Symbol]:
    for table in file.iter_sections():
        if not isinstance(table, SymbolTableSection):
            continue
        for symbol in table.iter_symbols():
            kind = symbol["st_info"]["type"]
            if kind in ("STT_FUNC", "STT_OBJECT") and symbol["st_shndx"] != "SHN_UNDEF":
                is_function = kind == "STT_FUNC"
                address = symbol["st_value"] & ~_THUMB_BIT if is_function else symbol["st_value"]
                is_global = symbol["st_info"]["bind"] == "STB_GLOBAL"
                yield Symbol(symbol.name, address, symbol["st_size"], is_function, is_global)


def _by_name(symbols: tuple[Symbol, ...]) -> dict[str, Symbol]:
    namesakes: dict[str, list[Symbol]] = {}
    for symbol in symbols:
        namesakes.setdefault(symbol.name, []).append(symbol)
    unique = {name: first for name, (first, *others) in namesakes.items() if not others}
    return unique | {symbol.name: symbol for symbol in symbols if symbol.is_global}


def _sections_in_ram(file: ELFFile, model: ChipModel) -> list[tuple[str, Region]]:
    return [
        (section.name, Region(section["sh_addr"], section["sh_size"]))
        for section in file.iter_sections()
        if section["sh_flags"] & SH_FLAGS.SHF_ALLOC and section["sh_size"]
        if model.ram.holds(section["sh_addr"]) or model.core_coupled_ram.holds(section["sh_addr"])
    ]


def _stack_limit(top: int, sections: list[tuple[str, Region]], symbols: tuple[Symbol, ...], model: ChipModel) -> int:
    """Return the start of the array that is the stack, or else the end of the variables below it."""
    for symbol in symbols:
        if not symbol.is_function and Region(symbol.address, symbol.size).holds(top - 1):
            return symbol.address
    memory = model.ram if model.ram.holds(top - 1) else model.core_coupled_ram
    variables = [region for name, region in sections if not _RESERVATION.search(name)]
    variables += [Region(symbol.address, symbol.size) for symbol in symbols if symbol.size and not symbol.is_function]
    return max([memory.start, *(region.start + region.size for region in variables if sum(region) < top)])
