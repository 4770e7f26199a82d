"""Building the image for a Cortex-M chip."""

from __future__ import annotations

import io
import re

from intelhex import IntelHex

from firmware.errors import DesignError
from firmware.kernel.program import Kernel
from firmware.runtime.settings import DEFAULT_SETTINGS, RuntimeSettings
from firmware.runtime.sources import Chip, chip_sources, frame_estimate
from targets.errors import TargetError
from targets.runners import FirmwareBuild
from targets.runners.elf import read_image
from targets.system.toolchain import compile_c, cortex_m_flags

ELF = "firmware.elf"


def build_image(chip: Chip, kernel: Kernel, settings: RuntimeSettings = DEFAULT_SETTINGS) -> FirmwareBuild:
    """Compile a kernel for a chip, and return its sources and its image as ELF, binary and Intel HEX."""
    sources, elf = _compile(chip, kernel, settings, frame_estimate(kernel))
    image = read_image(elf, chip)
    flash_start, _ = chip.flash
    files = {name: source.encode() for name, source in sources.items()}
    files |= {ELF: elf, "firmware.bin": image.flash, "firmware.hex": _intel_hex(image.flash, flash_start)}
    return FirmwareBuild(files, len(image.flash), image.ram_bytes)


def _intel_hex(content: bytes, address: int) -> bytes:
    records = IntelHex()
    records.frombytes(content, address)
    text = io.StringIO()
    records.write_hex_file(text)
    return text.getvalue().encode()


def _compile(chip: Chip, kernel: Kernel, settings: RuntimeSettings, frame_bytes: int) -> tuple[dict[str, str], bytes]:
    """Return the sources and the ELF file, with a stack that holds the largest frame.

    The compiler refuses a frame above `frame_bytes` and says how large it is, so a second try has the right size.
    """
    sources = chip_sources(kernel, chip, frame_bytes, settings)
    try:
        return sources, compile_c(sources, [*cortex_m_flags(chip.cpu), f"-Wframe-larger-than={frame_bytes}"])
    except TargetError as error:
        needed_bytes = max(map(int, re.findall(r"stack frame size \((\d+)\)", str(error))), default=0)
        if needed_bytes > frame_bytes:
            return _compile(chip, kernel, settings, needed_bytes)
        if overflows := re.findall(r"will not fit in region '(\w+)': overflowed by (\d+)", str(error)):
            region, excess_bytes = max(overflows, key=lambda found: int(found[1]))
            raise DesignError(
                f"the control algorithm is too large for the {chip.name}: "
                f"it needs {excess_bytes} more bytes of {region}. "
                "Lower its order or its horizon, or choose a larger chip"
            ) from error
        raise
