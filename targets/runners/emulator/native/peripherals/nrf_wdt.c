/* The watchdog: nRF51 manual, chapter 20. Pausing it during sleep, and its interrupt, are not modelled. */
#include "nrf.h"

enum { TASKS_START = 0x000, RUNSTATUS = 0x400, REQSTATUS = 0x404, CRV = 0x504, RREN = 0x508, CONFIG = 0x50C };
enum { RR = 0x600, RELOAD_REGISTERS = 8, RELOAD_KEY = 0x6E524635, RUNS_IN_SLEEP = BIT(0), CLOCK_HZ = 32768 };

static const register_row registers[] = {
    {TASKS_START, 1}, {RUNSTATUS, 1}, {REQSTATUS, 1, 1}, {CRV, 1, UINT32_MAX}, {RREN, 1, 1},
    {CONFIG, 1, RUNS_IN_SLEEP}, {RR, RELOAD_REGISTERS}, {POWER, 1, 1}, {0},
};

typedef struct {
    ticks expires_at;
} state;
PRIVATE_STATE(state)

static void reload(peripheral *p)
{
    state_of(p)->expires_at = NOW(p) + ((uint64_t)REG(p, CRV) + 1) * (TICKS_PER_S / CLOCK_HZ);
    REG(p, REQSTATUS) = REG(p, RREN);
    schedule(p, state_of(p)->expires_at);
}

static void advance(peripheral *p)
{
    if (REG(p, RUNSTATUS) && NOW(p) >= state_of(p)->expires_at) {
        cpu_stop(p->board, STOP_WATCHDOG, 0);
    }
}

/* Once it runs, its settings are locked. */
static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    if (REG(p, RUNSTATUS)) {
        if (offset >= RR && offset < POWER && value == RELOAD_KEY) {
            REG(p, REQSTATUS) &= ~BIT((offset - RR) / 4);
        }
        if (REG(p, REQSTATUS) == 0) {
            reload(p);
        }
    } else if (offset == CONFIG && !(value & RUNS_IN_SLEEP)) {
        cpu_stop(p->board, STOP_UNMODELLED_SETTING, p->at.base + CONFIG);
    } else if (offset == TASKS_START && value) {
        REG(p, RUNSTATUS) = 1;
        reload(p);
    } else if (offset >= CRV && offset < RR) {
        REG(p, offset) = value;
    }
}

const peripheral_type nrf_wdt = {registers, .write = write, .advance = advance};
