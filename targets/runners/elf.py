"""What an ELF image puts in flash, and how much RAM it takes."""

from __future__ import annotations

import io
from dataclasses import dataclass

from elftools.common.exceptions import ELFError
from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile

from firmware.runtime.sources import Chip
from targets.errors import SetupError

# What flash holds where nothing has been programmed.
_ERASED = b"\xff"

# A Cortex-M boots from the first two words of flash: the stack pointer and the reset handler's address.
_BOOT_VECTOR_BYTES = 8


@dataclass(frozen=True)
class Image:
    """An image as it lies in a chip."""

    flash: bytes
    """From the start of the chip's flash."""
    ram_bytes: int
    """The stack included."""


def read_image(elf: bytes, chip: Chip) -> Image:
    """Lay an ELF file out in a chip's memory, or raise `SetupError` if it is not for that chip."""
    try:
        file = ELFFile(io.BytesIO(elf))
        image = Image(_flash_content(file, *chip.flash), _ram_bytes(file, *chip.ram))
    except (ELFError, OverflowError, ValueError) as error:
        raise SetupError(f"the image is not an ELF file: {error}") from error
    if file["e_machine"] != "EM_ARM" or len(image.flash) < _BOOT_VECTOR_BYTES:
        flash_start, _ = chip.flash
        raise SetupError(f"the image has no ARM code at {flash_start:#x}: it is not for the {chip.name}")
    return image


def _flash_content(file: ELFFile, flash_start: int, flash_size: int) -> bytes:
    flash = bytearray()
    for segment in file.iter_segments("PT_LOAD"):
        content = segment.data()
        offset = segment["p_paddr"] - flash_start
        end = offset + len(content)
        if content and offset >= 0 and end <= flash_size:
            flash = flash.ljust(end, _ERASED)
            flash[offset:end] = content
    return bytes(flash)


def _ram_bytes(file: ELFFile, ram_start: int, ram_size: int) -> int:
    used_bytes = 0
    for section in file.iter_sections():
        offset = section["sh_addr"] - ram_start
        if section["sh_flags"] & SH_FLAGS.SHF_ALLOC and 0 <= offset < ram_size:
            used_bytes = max(used_bytes, offset + section["sh_size"])
    return used_bytes
