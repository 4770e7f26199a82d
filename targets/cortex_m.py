"""Building the image for a Cortex-M chip."""

from __future__ import annotations

from firmware.errors import DesignError
from firmware.kernel.program import Kernel
from firmware.runtime.sources import Chip, chip_sources
from targets.elf import read_image
from targets.errors import TargetError
from targets.kinds import Build
from targets.toolchain import compile_c, cortex_m_flags

ELF = "firmware.elf"


def build_image(chip: Chip, kernel: Kernel) -> Build:
    sources = chip_sources(kernel, chip)
    try:
        elf = compile_c(sources, cortex_m_flags(chip.cpu))
    except TargetError as error:
        if "will not fit in region" in str(error):
            raise DesignError(f"the law is too large for the {chip.name}: {error}") from error
        raise
    image = read_image(elf, chip)
    files = {name: text.encode() for name, text in sources.items()} | {ELF: elf, "firmware.bin": image.flash}
    return Build(files, len(image.flash), image.ram_bytes)
