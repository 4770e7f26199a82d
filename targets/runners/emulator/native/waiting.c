/* Skipping the time that firmware spends in a waiting loop. */
#include "board.h"

/* The pause between two looks for such a loop doubles each time that none is found. */
enum { SHORTEST_PAUSE_CYCLES = 128, LONGEST_PAUSE_CYCLES = 65536, LONGEST_LAP_BLOCKS = 32 };

/* A UART is being polled once this many reads in a row have found nothing. */
enum { IDLE_POLLS = 3 };

/* Each later poll skips this long, or this fraction of the wait so far if that is more. */
#define POLL_SKIP (100 * MICROSECOND)
enum { POLL_SKIP_DIVISOR = 256 };

/* Stores the processor's registers, and returns whether they are as they were. */
static bool registers_repeat(board *b)
{
    static const int others[] = {UC_ARM_REG_SP, UC_ARM_REG_LR, UC_ARM_REG_XPSR};
    const int numbered = CORE_REGISTERS - (int)COUNT(others);
    bool are_same = true;
    for (int i = 0; i < CORE_REGISTERS; ++i) {
        const uint32_t value = cpu_get(b, i < numbered ? UC_ARM_REG_R0 + i : others[i - numbered]);
        are_same = are_same && value == b->waiting.registers[i];
        b->waiting.registers[i] = value;
    }
    return are_same;
}

/* Stores the RAM, and returns whether it is as it was. */
static bool ram_repeats(board *b)
{
    uint64_t *copy = (uint64_t *)(void *)b->set.ram_copy;
    uint64_t difference = 0;
    for (int region = RAM; region < MEMORIES; ++region) {
        const uint64_t *words = (const uint64_t *)(void *)b->set.memories[region].bytes;
        const uint32_t count = b->set.memories[region].size / 8;
        for (uint32_t i = 0; i < count; ++i) {
            difference |= copy[i] ^ words[i];
            copy[i] = words[i];
        }
        copy += count;
    }
    return difference == 0;
}

static void begin_lap(board *b)
{
    waiting_state *w = &b->waiting;
    w->blocks_left = LONGEST_LAP_BLOCKS;
    w->flags = 0;
    w->effects = b->effects;
    w->lap_started = b->seen.now;
    w->cycles = b->seen.cycles;
    w->fewest_cycles = b->seen.fewest_cycles;
    w->instructions = b->seen.instructions;
}

static void pause_looking(board *b, uint32_t cycles)
{
    waiting_state *w = &b->waiting;
    w->blocks_left = 0;
    w->pause_cycles = MIN(MAX(cycles, SHORTEST_PAUSE_CYCLES), LONGEST_PAUSE_CYCLES);
    w->next_look = b->seen.now + w->pause_cycles * b->seen.cycle_ticks;
}

static void skip_laps(board *b)
{
    const waiting_state *w = &b->waiting;
    const ticks lap = b->seen.now - w->lap_started;
    const uint64_t laps = (b->attention - b->seen.now) / lap;
    b->seen.now += laps * lap;
    b->seen.cycles += laps * (b->seen.cycles - w->cycles);
    b->seen.fewest_cycles += laps * (b->seen.fewest_cycles - w->fewest_cycles);
    b->seen.instructions += laps * (b->seen.instructions - w->instructions);
}

/* If a lap of a loop changes no register, no RAM and no peripheral, all laps up to the next event are the same.
 * Skipping them is exact. `b->attention` is the time of that event. */
void waiting_look(board *b, uint32_t address)
{
    waiting_state *w = &b->waiting;
    if (w->blocks_left == 0) {
        w->address = address;
        w->has_ram_copy = false;
        registers_repeat(b);
        begin_lap(b);
    } else if (b->effects != w->effects || (w->flags & USES_FPU) || b->seen.now == w->lap_started) {
        pause_looking(b, 2 * w->pause_cycles);
    } else if (address != w->address) {
        if (--w->blocks_left == 0) {
            pause_looking(b, 2 * w->pause_cycles);
        }
    } else if (!registers_repeat(b)) {
        pause_looking(b, 2 * w->pause_cycles);
    } else if ((w->flags & STORES) && !w->has_ram_copy) {
        ram_repeats(b);
        w->has_ram_copy = true;
        begin_lap(b);
    } else if ((w->flags & STORES) && !ram_repeats(b)) {
        pause_looking(b, 2 * w->pause_cycles);
    } else {
        skip_laps(b);
        pause_looking(b, SHORTEST_PAUSE_CYCLES);
    }
}

/* The first release's firmware polls its UART and a timer in turn, so no two laps are the same. Skipping there is
 * not exact: it sees each byte on time, but its timer late by up to one skip. No other firmware is treated so. */
void waiting_note_poll(board *b, bool found_nothing)
{
    waiting_state *w = &b->waiting;
    if (!found_nothing || !b->set.skips_polling) {
        w->polls = 0;
        return;
    }
    if (w->polls++ == 0) {
        w->polling_since = b->seen.now;
    }
    const ticks longest = MAX(POLL_SKIP, (b->seen.now - w->polling_since) / POLL_SKIP_DIVISOR);
    const ticks end = MIN(MIN(b->seen.now + longest, b->next_due), MIN(b->until, b->line.quiet_at));
    if (w->polls >= IDLE_POLLS && end > b->seen.now) {
        b->seen.now = end;
        ++b->effects;
    }
}
