/* A timer: nRF51 manual, chapter 18. Counter mode is not modelled. */
#include "nrf.h"

enum {
    TASKS_START = 0x000, TASKS_STOP = 0x004, TASKS_CLEAR = 0x00C, TASKS_SHUTDOWN = 0x010, TASKS_CAPTURE = 0x040,
    EVENTS_COMPARE = 0x140, MODE = 0x504, BITMODE = 0x508, PRESCALER = 0x510, CC = 0x540,
};
enum { TIMER0 = 0x40008000, CHANNELS = 4, COUNTER_MODE = 1, STOP_SHORTS_SHIFT = 8, LARGEST_PRESCALER = 9 };

static const register_row registers[] = {
    {TASKS_START, 2}, {TASKS_CLEAR, 2}, {TASKS_CAPTURE, CHANNELS}, {EVENTS_COMPARE, CHANNELS}, {SHORTS, 1},
    {INTENSET, 2}, {MODE, 1, 0, COUNTER_MODE}, {BITMODE, 1}, {PRESCALER, 1, 4}, {CC, CHANNELS}, {POWER, 1, 1}, {0},
};

typedef struct {
    ticks counted_to;
    uint32_t count;
    bool is_running;
} state;
PRIVATE_STATE(state)

/* Only TIMER0 has more than 16 bits. */
static uint32_t largest_count(peripheral *p)
{
    static const uint32_t by_mode[] = {0xFFFF, 0xFF, 0xFFFFFF, UINT32_MAX};
    return by_mode[FIELD(REG(p, BITMODE), 0, 2)] & (p->at.base == TIMER0 ? UINT32_MAX : UINT16_MAX);
}

static uint64_t counts_to_match(peripheral *p)
{
    uint64_t counts = NEVER;
    for (uint32_t channel = 0; channel < CHANNELS; ++channel) {
        const uint64_t ahead = (uint64_t)((REG(p, CC + 4 * channel) - state_of(p)->count - 1) & largest_count(p)) + 1;
        counts = MIN(counts, ahead);
    }
    return counts;
}

static void match(peripheral *p)
{
    state *s = state_of(p);
    const uint32_t count = s->count;
    for (uint32_t channel = 0; channel < CHANNELS; ++channel) {
        if ((REG(p, CC + 4 * channel) & largest_count(p)) == count) {
            REG(p, EVENTS_COMPARE + 4 * channel) = 1;
            s->count = REG(p, SHORTS) & BIT(channel) ? 0 : s->count;
            s->is_running = s->is_running && !(REG(p, SHORTS) & BIT(STOP_SHORTS_SHIFT + channel));
        }
    }
}

/* Every match is an event, so the counter never passes one unseen. */
static void advance(peripheral *p)
{
    state *s = state_of(p);
    const ticks count_time = p->board->bus_ticks[0] << MIN(REG(p, PRESCALER), LARGEST_PRESCALER);
    if (s->is_running) {
        const uint64_t counts = (NOW(p) - s->counted_to) / count_time;
        s->counted_to += counts * count_time;
        s->count = (s->count + (uint32_t)counts) & largest_count(p);
        if (counts != 0) {
            match(p);
        }
    } else {
        s->counted_to = NOW(p);
    }
    nrf_update_line(p);
    schedule(p, s->is_running ? s->counted_to + counts_to_match(p) * count_time : NEVER);
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    state *s = state_of(p);
    advance(p);
    nrf_store(p, offset, value);
    if (value && offset < EVENTS) {
        if (offset >= TASKS_CAPTURE) {
            REG(p, CC + offset - TASKS_CAPTURE) = s->count;
        }
        s->count = offset == TASKS_CLEAR || offset == TASKS_SHUTDOWN ? 0 : s->count;
        s->is_running = offset == TASKS_START || (s->is_running && offset != TASKS_STOP && offset != TASKS_SHUTDOWN);
    }
    advance(p);
}

const peripheral_type nrf_timer = {registers, .write = write, .advance = advance};
