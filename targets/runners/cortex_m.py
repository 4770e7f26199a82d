"""Building the image for a Cortex-M chip."""

from __future__ import annotations

import io
import re

from intelhex import IntelHex

from firmware.errors import DesignError
from firmware.kernel.program import Kernel
from firmware.runtime.sources import Chip, chip_sources, frame_estimate
from targets.errors import TargetError
from targets.runners import FirmwareBuild
from targets.runners.elf import read_image
from targets.system.toolchain import compile_c, cortex_m_flags

ELF = "firmware.elf"


def build_image(chip: Chip, kernel: Kernel) -> FirmwareBuild:
    sources, elf = _compile(chip, kernel, frame_estimate(kernel))
    image = read_image(elf, chip)
    records, text = IntelHex(), io.StringIO()
    records.frombytes(image.flash, chip.flash[0])
    records.write_hex_file(text)
    files = {name: source.encode() for name, source in sources.items()}
    files |= {ELF: elf, "firmware.bin": image.flash, "firmware.hex": text.getvalue().encode()}
    return FirmwareBuild(files, len(image.flash), image.ram_bytes)


def _compile(chip: Chip, kernel: Kernel, frame_bytes: int) -> tuple[dict[str, str], bytes]:
    """The compiler refuses a frame that the stack could not hold, and says how large it is."""
    sources = chip_sources(kernel, chip, frame_bytes)
    try:
        return sources, compile_c(sources, [*cortex_m_flags(chip.cpu), f"-Wframe-larger-than={frame_bytes}"])
    except TargetError as error:
        needed = max(map(int, re.findall(r"stack frame size \((\d+)\)", str(error))), default=0)
        if needed > frame_bytes:
            return _compile(chip, kernel, needed)
        if regions := re.findall(r"will not fit in region '(\w+)': overflowed by (\d+)", str(error)):
            region, excess = max(regions, key=lambda found: int(found[1]))
            raise DesignError(
                f"the law is too large for the {chip.name}: it needs {excess} more bytes of {region}. "
                "Lower its order or its horizon, or choose a larger chip"
            ) from error
        raise
