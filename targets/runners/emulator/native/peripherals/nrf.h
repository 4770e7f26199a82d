/* What all of the nRF51's peripherals have in common: nRF51 Series Reference Manual, chapter 10. */
#ifndef NRF_H
#define NRF_H

#include "board.h"

enum { EVENTS = 0x100, SHORTS = 0x200, INTENSET = 0x304, INTENCLR = 0x308, POWER = 0xFFC };

/* Writes any register but a task. A task's register always reads 0. */
static inline void nrf_store(peripheral *p, uint32_t offset, uint32_t value)
{
    if (offset == INTENSET || offset == INTENCLR) {
        const uint32_t enabled = offset == INTENSET ? REG(p, INTENSET) | value : REG(p, INTENSET) & ~value;
        REG(p, INTENSET) = REG(p, INTENCLR) = enabled;
    } else if (offset >= EVENTS) {
        REG(p, offset) = value;
    }
}

/* Each bit of INTENSET enables the event at that word after EVENTS. */
static inline void nrf_update_line(peripheral *p)
{
    bool is_raised = false;
    for (uint32_t left = REG(p, INTENSET); left != 0; left &= left - 1) {
        is_raised = is_raised || REG(p, EVENTS + 4 * (uint32_t)__builtin_ctz(left));
    }
    interrupt_line(p, 0, is_raised);
}

#endif
