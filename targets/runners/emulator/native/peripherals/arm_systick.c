/* The SysTick timer: ARMv7-M Architecture Reference Manual, B3.3. */
#include "board.h"

enum { CTRL = 0x0, LOAD = 0x4, VAL = 0x8, CALIB = 0xC };
enum { ENABLE = BIT(0), TICKINT = BIT(1), CLKSOURCE = BIT(2), COUNTFLAG = BIT(16), COUNT_MASK = 0xFFFFFF };

/* Without CLKSOURCE, the STM32F4 gives it an eighth of the processor's clock. */
enum { EXTERNAL_DIVIDER = 8 };

static const register_row registers[] = {{CTRL, 1}, {LOAD, 1}, {VAL, 1}, {CALIB, 1, 0x4000493E}, {0}};

typedef struct {
    ticks counted_to, count_time; /* The time of a count is 0 while it is stopped. */
} state;
PRIVATE_STATE(state)

static void count_down(peripheral *p, uint64_t counts)
{
    const uint64_t period = REG(p, LOAD) + 1;
    const uint64_t to_zero = REG(p, VAL) != 0 ? REG(p, VAL) : period;
    if (counts < to_zero) {
        REG(p, VAL) = (uint32_t)(to_zero - counts);
    } else if (REG(p, VAL) != 0 || period > 1) {
        REG(p, VAL) = (uint32_t)((period - (counts - to_zero) % period) % period);
        REG(p, CTRL) |= COUNTFLAG;
        if (REG(p, CTRL) & TICKINT) {
            exception_pend(p->board, SYSTICK);
        }
    }
}

static void advance(peripheral *p)
{
    state *s = state_of(p);
    if (s->count_time == 0) {
        s->counted_to = NOW(p);
    } else if (NOW(p) >= s->counted_to + s->count_time) {
        const uint64_t counts = (NOW(p) - s->counted_to) / s->count_time;
        s->counted_to += counts * s->count_time;
        count_down(p, counts);
    }
    const uint32_t divider = REG(p, CTRL) & CLKSOURCE ? 1 : EXTERNAL_DIVIDER;
    const uint64_t to_zero = REG(p, VAL) != 0 ? REG(p, VAL) : REG(p, LOAD) != 0 ? REG(p, LOAD) + 1 : 0;
    s->count_time = REG(p, CTRL) & ENABLE ? divider * p->board->seen.cycle_ticks : 0;
    schedule(p, s->count_time != 0 && to_zero != 0 ? s->counted_to + to_zero * s->count_time : NEVER);
}

static uint32_t read(peripheral *p, uint32_t offset)
{
    advance(p);
    const uint32_t value = REG(p, offset);
    if (offset == VAL || (offset == CTRL && (value & COUNTFLAG))) {
        ++p->board->effects;
    }
    if (offset == CTRL) {
        REG(p, CTRL) &= ~(uint32_t)COUNTFLAG;
    }
    return value;
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    advance(p);
    if (offset == CTRL) {
        REG(p, CTRL) = (REG(p, CTRL) & COUNTFLAG) | (value & (ENABLE | TICKINT | CLKSOURCE));
    } else if (offset == LOAD) {
        REG(p, LOAD) = value & COUNT_MASK;
    } else if (offset == VAL) {
        REG(p, VAL) = 0;
        REG(p, CTRL) &= ~(uint32_t)COUNTFLAG;
    }
    advance(p);
}

const peripheral_type arm_systick = {registers, .read = read, .write = write, .advance = advance};
