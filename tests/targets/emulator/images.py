"""Small images for the emulator's tests, written as C in the tests themselves."""

import struct

from firmware.runtime.sources import chips
from targets.runners.emulator.board import Board
from targets.system.toolchain import compile_c
from tests.support import EXAMPLES

EXAMPLE = EXAMPLES / "own-firmware"

FLAGS = [
    *("-target", "thumb-freestanding-eabihf", "-mcpu=cortex_m4+vfp4d16sp", "-std=gnu99", "-g", "-w"),
    *("-ffreestanding", "-nostdlib", "-fno-sanitize=undefined", "-Wl,-e,reset", "-T", "stm32f4.ld"),
]

# The addresses are from RM0090 and Arm's manual, and not from the emulator's tables.
PRELUDE = """
#include <stdint.h>
#define R(address) (*(volatile uint32_t *)(address))
#define FUNCTION __attribute__((noinline))
#define SLEEP for (;;) __asm__ volatile("wfi")
#define ALL_CLOCKS_ON R(0x40023830) = R(0x40023840) = R(0x40023844) = ~0u
#define CYCLES R(0xE0001004)
#define COUNT_CYCLES R(0xE000EDFC) = 1 << 24, R(0xE0001000) = 1
#define TICK_EVERY(cycles) R(0xE000E014) = (cycles) - 1, R(0xE000E010) = 7
#define ENABLE(interrupt) R(0xE000E100 + (interrupt) / 32 * 4) = 1u << (interrupt) % 32
#define CLOCK_168_MHZ R(0x40023C00) = 0x705, R(0x40023804) = 16 | 336 << 6, R(0x40023800) |= 1 << 24, \\
    R(0x40023808) = 2 | 5 << 10 | 4 << 13
#define HANDLER(name) __attribute__((weak)) void name(void);
HANDLER(on_svc) HANDLER(on_pendsv) HANDLER(on_tick) HANDLER(on_irq0) HANDLER(on_irq1) HANDLER(on_pin0)
HANDLER(on_tim3) HANDLER(on_usart2) HANDLER(on_dma2_0)
extern uint32_t data_image[], data_start[], data_end[], bss_end[], stack_top[];
int main(void);
void reset(void)
{
    const uint32_t *source = data_image;
    for (volatile uint32_t *word = data_start; word < bss_end; ++word) *word = word < data_end ? *source++ : 0;
    R(0xE000ED88) = 0xF << 20;
    main();
}
__attribute__((section(".vectors"), used)) void *const vectors[] = {
    stack_top, reset, [11] = on_svc, [14] = on_pendsv, on_tick, on_irq0, on_irq1, [16 + 6] = on_pin0,
    [16 + 29] = on_tim3, [16 + 38] = on_usart2, [16 + 56] = on_dma2_0,
};
#line 1 "app.c"
"""


def compiled(source, *flags):
    """Compile a whole program with the example's linker script."""
    return compile_c({"pi.c": source, "stm32f4.ld": (EXAMPLE / "stm32f4.ld").read_text()}, [*FLAGS, *flags])


def image(body, *flags):
    """Compile `main` and any handlers. Their lines count from 1 in the file app.c."""
    return compiled(PRELUDE + body.lstrip("\n").replace("int main", "FUNCTION int main"), *flags)


def board_with(body):
    """Power an STM32F4 on with this code."""
    return Board(chips()["stm32f4"], image(body))


def words(board, name, letter="I"):
    """Read a variable, as a list of its elements."""
    symbol = board.program.symbols[name]
    return [value for (value,) in struct.iter_unpack(f"<{letter}", board.read_memory(symbol.address, symbol.size))]
