/* The cycle counter of the data watchpoint and trace unit: ARMv7-M Architecture Reference Manual, C1.8. */
#include "board.h"

enum { CTRL = 0x000, CYCCNT = 0x004, LAR = 0xFB0, CYCCNTENA = BIT(0), OTHER_COUNTERS = 0x7F1000 };
enum { DEMCR = 0xDFC, TRCENA = BIT(24) };

static const register_row registers[] = {{CTRL, 1, 0x40000000, OTHER_COUNTERS}, {CYCCNT, 1}, {LAR, 1}, {0}};

typedef struct {
    ticks counted_to;
} state;
PRIVATE_STATE(state)

static void advance(peripheral *p)
{
    state *s = state_of(p);
    const ticks cycle = p->board->seen.cycle_ticks;
    const uint64_t cycles = (NOW(p) - s->counted_to) / cycle;
    s->counted_to += cycles * cycle;
    if ((REG(p, CTRL) & CYCCNTENA) && (REG(p->board->system_control, DEMCR) & TRCENA)) {
        REG(p, CYCCNT) += (uint32_t)cycles;
    }
}

static uint32_t read(peripheral *p, uint32_t offset)
{
    advance(p);
    ++p->board->effects;
    return REG(p, offset);
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    advance(p);
    REG(p, offset) = value;
}

const peripheral_type arm_dwt = {registers, .read = read, .write = write, .advance = advance};
