/* The UART, with its receive buffer of six bytes: nRF51 manual, chapter 29. Flow control is not modelled. */
#include "nrf.h"

enum {
    TASKS_STARTRX = 0x000, TASKS_STOPRX = 0x004, TASKS_STARTTX = 0x008, TASKS_STOPTX = 0x00C, EVENTS_RXDRDY = 0x108,
    EVENTS_TXDRDY = 0x11C, EVENTS_ERROR = 0x124, EVENTS_RXTO = 0x144, ERRORSRC = 0x480, ENABLE = 0x500,
    PSELRTS = 0x508, RXD = 0x518, TXD = 0x51C, BAUDRATE = 0x524, CONFIG = 0x56C,
};
enum { ENABLED = 4, OVERRUN = BIT(0), HWFC = BIT(0), PARITY = 0xE, FIFO_BYTES = 6 };

/* BAUDRATE is the rate as a fraction of 16 MHz, in 32 bits, of which the top 20 count. */
enum { RATE_BITS = 20 };

static const register_row registers[] = {
    {TASKS_STARTRX, 4}, {EVENTS_RXDRDY, 1}, {EVENTS_TXDRDY, 1}, {EVENTS_ERROR, 1}, {EVENTS_RXTO, 1}, {INTENSET, 2},
    {ERRORSRC, 1}, {ENABLE, 1}, {PSELRTS, 4, UINT32_MAX}, {RXD, 1}, {TXD, 1}, {BAUDRATE, 1, 0x04000000},
    {CONFIG, 1, 0, HWFC}, {POWER, 1, 1}, {0},
};

typedef struct {
    ticks sent_at; /* 0 while nothing is being sent. */
    uint8_t fifo[FIFO_BYTES], count;
    bool is_receiving, is_sending;
} state;
PRIVATE_STATE(state)

static ticks frame_time(peripheral *p)
{
    const uint64_t bits = REG(p, CONFIG) & PARITY ? 11 : 10;
    const uint32_t rate = REG(p, BAUDRATE) >> (32 - RATE_BITS);
    return REG(p, ENABLE) == ENABLED && rate != 0 ? (bits * p->board->bus_ticks[0] << RATE_BITS) / rate : 0;
}

static ticks character_time(peripheral *p)
{
    return state_of(p)->is_receiving ? frame_time(p) : 0;
}

static void receive(peripheral *p, uint8_t byte)
{
    state *s = state_of(p);
    if (s->count == FIFO_BYTES) {
        --s->count;
        REG(p, ERRORSRC) |= OVERRUN;
        REG(p, EVENTS_ERROR) = 1;
        ++p->board->seen.overruns;
    }
    s->fifo[s->count++] = byte;
    REG(p, EVENTS_RXDRDY) |= s->count == 1;
    nrf_update_line(p);
}

static void advance(peripheral *p)
{
    state *s = state_of(p);
    if (s->sent_at != 0 && NOW(p) >= s->sent_at) {
        s->sent_at = 0;
        REG(p, EVENTS_TXDRDY) = 1;
        line_transmitted(p, (uint8_t)REG(p, TXD));
        nrf_update_line(p);
    }
}

static uint32_t read(peripheral *p, uint32_t offset)
{
    state *s = state_of(p);
    if (offset == EVENTS_RXDRDY || offset == EVENTS_TXDRDY) {
        waiting_note_poll(p->board, !REG(p, offset));
    } else if (offset == RXD && s->count > 0) {
        REG(p, RXD) = s->fifo[0];
        for (int i = 1; i < s->count; ++i) {
            s->fifo[i - 1] = s->fifo[i];
        }
        REG(p, EVENTS_RXDRDY) |= --s->count > 0;
        ++p->board->effects;
        nrf_update_line(p);
    }
    return REG(p, offset);
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    state *s = state_of(p);
    nrf_store(p, offset, offset == ERRORSRC ? REG(p, ERRORSRC) & ~value : value);
    if (value && (offset == TASKS_STARTRX || offset == TASKS_STOPRX)) {
        s->is_receiving = offset == TASKS_STARTRX;
        REG(p, EVENTS_RXTO) |= offset == TASKS_STOPRX;
    } else if (value && (offset == TASKS_STARTTX || offset == TASKS_STOPTX)) {
        s->is_sending = offset == TASKS_STARTTX;
    } else if (offset == TXD && s->is_sending && frame_time(p) != 0) {
        s->sent_at = NOW(p) + frame_time(p);
        schedule(p, s->sent_at);
    }
    nrf_update_line(p);
}

const peripheral_type nrf_uart = {
    registers, .read = read, .write = write, .advance = advance, .character_time = character_time, .receive = receive,
};
