/* External interrupts from the pins that the rig drives: RM0090, 12.2. */
#include "stm32.h"

enum { IMR = 0x00, EMR = 0x04, RTSR = 0x08, FTSR = 0x0C, SWIER = 0x10, PR = 0x14, SYSCFG_EXTICR = 0x08 };

static const register_row registers[] = {{IMR, 1}, {EMR, 1, 0, UINT32_MAX}, {RTSR, 2}, {SWIER, 1}, {PR, 1}, {0}};

static void update_lines(peripheral *p)
{
    static const uint32_t pins_of_line[] = {0x1, 0x2, 0x4, 0x8, 0x10, 0x3E0, 0xFC00};
    for (uint32_t line = 0; line < COUNT(pins_of_line); ++line) {
        interrupt_line(p, line, REG(p, PR) & REG(p, IMR) & pins_of_line[line]);
    }
}

void exti_edge(peripheral *port, uint32_t pin, bool is_rising)
{
    peripheral *p = peripheral_at(port->board, EXTI);
    const uint32_t choices = REG(peripheral_at(port->board, SYSCFG), SYSCFG_EXTICR + pin / 4 * 4);
    if (FIELD(choices, pin % 4 * 4, 4) == (port->at.base - GPIOA) / PERIPHERAL_SPACING) {
        REG(p, PR) |= REG(p, is_rising ? RTSR : FTSR) & REG(p, IMR) & BIT(pin);
        update_lines(p);
    }
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    if (offset == PR) {
        REG(p, PR) &= ~value;
    } else if (offset == SWIER) {
        REG(p, PR) |= value & REG(p, IMR);
    } else {
        REG(p, offset) = value;
    }
    update_lines(p);
}

const peripheral_type stm32_exti = {registers, .write = write};
