/* POWER and CLOCK, which share a page: nRF51 manual, chapters 12 and 13. An oscillator starts at once. */
#include "nrf.h"

enum {
    TASKS_HFCLKSTART = 0x000, TASKS_LFCLKSTART = 0x008, TASKS_CONSTLAT = 0x078, EVENTS_HFCLKSTARTED = 0x100,
    EVENTS_LFCLKSTARTED = 0x104, RESETREAS = 0x400, LFCLKSRC = 0x518, GPREGRET = 0x51C, RAMON = 0x524,
    XTALFREQ = 0x550, RAMONB = 0x554,
};
enum { RESETPIN = BIT(0), DOG = BIT(1), SREQ = BIT(2) };

/* `reset_flags` keeps RESETREAS, and GPREGRET above it. */
enum { GPREGRET_SHIFT = 24 };

static const register_row registers[] = {
    {TASKS_HFCLKSTART, 4}, {TASKS_CONSTLAT, 2}, {EVENTS_HFCLKSTARTED, 2}, {INTENSET, 2}, {RESETREAS, 1},
    {LFCLKSRC, 1}, {GPREGRET, 1}, {RAMON, 1, 0x3}, {XTALFREQ, 1, 0xFF}, {RAMONB, 1, 0x3}, {0},
};

static void reset(peripheral *p)
{
    static const uint32_t reasons[] = {[BY_POWER] = 0, [BY_PIN] = RESETPIN, [BY_SOFTWARE] = SREQ, [BY_WATCHDOG] = DOG};
    board *b = p->board;
    b->reset_flags |= reasons[b->reset_cause];
    REG(p, RESETREAS) = FIELD(b->reset_flags, 0, GPREGRET_SHIFT);
    REG(p, GPREGRET) = b->reset_flags >> GPREGRET_SHIFT;
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    nrf_store(p, offset, offset == RESETREAS ? REG(p, RESETREAS) & ~value : value);
    REG(p, EVENTS_HFCLKSTARTED) |= offset == TASKS_HFCLKSTART && value;
    REG(p, EVENTS_LFCLKSTARTED) |= offset == TASKS_LFCLKSTART && value;
    p->board->reset_flags = REG(p, RESETREAS) | REG(p, GPREGRET) << GPREGRET_SHIFT;
    nrf_update_line(p);
}

const peripheral_type nrf_power_clock = {registers, .reset = reset, .write = write};
