"""What an ELF image puts in flash, and how much RAM it takes."""

from __future__ import annotations

import io
from dataclasses import dataclass

from elftools.common.exceptions import ELFError
from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile

from firmware.runtime.sources import Chip
from targets.errors import SetupError


@dataclass(frozen=True)
class Image:
    flash: bytes
    """From the start of the chip's flash."""
    ram_bytes: int
    """The stack included."""


def read_image(elf: bytes, chip: Chip) -> Image:
    (flash_start, flash_size), (ram_start, ram_size) = chip.flash, chip.ram
    flash, ram_end = bytearray(), ram_start
    try:
        file = ELFFile(io.BytesIO(elf))
        for segment in file.iter_segments("PT_LOAD"):
            offset, content = segment["p_paddr"] - flash_start, segment.data()
            if content and 0 <= offset <= flash_size - len(content):
                flash.extend(b"\xff" * (offset + len(content) - len(flash)))
                flash[offset : offset + len(content)] = content
        for section in file.iter_sections():
            if section["sh_flags"] & SH_FLAGS.SHF_ALLOC and 0 <= section["sh_addr"] - ram_start < ram_size:
                ram_end = max(ram_end, section["sh_addr"] + section["sh_size"])
    except (ELFError, OverflowError, ValueError) as error:
        raise SetupError(f"the image is not an ELF file: {error}") from error
    if file["e_machine"] != "EM_ARM" or len(flash) < 8:
        raise SetupError(f"the image has no ARM code at {flash_start:#x}: it is not for the {chip.name}")
    return Image(bytes(flash), ram_end - ram_start)
