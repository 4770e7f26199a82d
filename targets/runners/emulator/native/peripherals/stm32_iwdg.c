/* The independent watchdog: RM0090, chapter 21. */
#include "stm32.h"

enum { KR = 0x00, PR = 0x04, RLR = 0x08, SR = 0x0C };
enum { KEY_UNLOCK = 0x5555, KEY_RELOAD = 0xAAAA, KEY_START = 0xCCCC, LARGEST_PRESCALER = 6, LARGEST_RELOAD = 0xFFF };

/* Its oscillator is nominally 32 kHz, and the data sheet allows 17 to 47. Firmware must be in time for the fastest. */
#define LSI_HZ 47000u

static const register_row registers[] = {{KR, 1}, {PR, 1}, {RLR, 1, LARGEST_RELOAD}, {SR, 1}, {0}};

typedef struct {
    bool is_running, is_unlocked;
    ticks expires_at;
} state;
PRIVATE_STATE(state)

static void advance(peripheral *p)
{
    const state *s = state_of(p);
    if (s->is_running && NOW(p) >= s->expires_at) {
        cpu_stop(p->board, STOP_WATCHDOG, 0);
    } else {
        schedule(p, s->is_running ? s->expires_at : NEVER);
    }
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    state *s = state_of(p);
    if (offset == KR) {
        const uint32_t key = FIELD(value, 0, 16);
        const uint64_t divider = 4u << MIN(REG(p, PR), LARGEST_PRESCALER);
        if (key == KEY_RELOAD || (key == KEY_START && !s->is_running)) {
            s->expires_at = NOW(p) + (REG(p, RLR) + 1) * divider * TICKS_PER_S / LSI_HZ;
        }
        s->is_running = s->is_running || key == KEY_START;
        s->is_unlocked = key == KEY_UNLOCK;
        advance(p);
    } else if (s->is_unlocked && offset != SR) {
        REG(p, offset) = value & (offset == PR ? 0x7 : LARGEST_RELOAD);
    }
}

const peripheral_type stm32_iwdg = {registers, .write = write, .advance = advance};
