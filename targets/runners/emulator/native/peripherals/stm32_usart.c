/* A USART in asynchronous mode: RM0090, chapter 30. It holds one received byte, and the next overruns it. */
#include "stm32.h"

enum { SR = 0x00, DR = 0x04, BRR = 0x08, CR1 = 0x0C, CR2 = 0x10, CR3 = 0x14, GTPR = 0x18 };

/* In CR1, the enable of each of IDLE, RXNE, TC and TXE is at the place of its flag. */
enum { ORE = BIT(3), IDLE = BIT(4), RXNE = BIT(5), TC = BIT(6), TXE = BIT(7) };
enum { SBK = BIT(0), RWU = BIT(1), RE = BIT(2), TE = BIT(3), PS = BIT(9), PCE = BIT(10), M = BIT(12), UE = BIT(13) };
enum { OVER8 = BIT(15), CLKEN = BIT(11), LINEN = BIT(14) };
enum { EIE = BIT(0), IREN = BIT(1), HDSEL = BIT(3), SCEN = BIT(5), DMAR = BIT(6), DMAT = BIT(7), CTSE = BIT(9) };

static const register_row registers[] = {
    {SR, 1, TXE | TC}, {DR, 1}, {BRR, 1}, {CR1, 1, 0, SBK | RWU}, {CR2, 1, 0, CLKEN | LINEN},
    {CR3, 1, 0, IREN | HDSEL | SCEN | CTSE}, {GTPR, 1}, {0},
};

typedef struct {
    ticks sent_at, idle_at; /* 0 while there is nothing to wait for. */
    uint32_t received, flags_read;
    uint8_t waiting, shifting;
    bool is_serving_dma;
} state;
PRIVATE_STATE(state)

static ticks frame_time(peripheral *p)
{
    static const uint8_t stop_half_bits[] = {2, 1, 4, 3};
    const uint32_t divisor = FIELD(REG(p, BRR), 0, 16);
    const uint32_t bit_cycles = REG(p, CR1) & OVER8 ? (divisor >> 4) * 8 + FIELD(divisor, 0, 3) : divisor;
    const uint32_t half_bits = 2 * (REG(p, CR1) & M ? 10 : 9) + stop_half_bits[FIELD(REG(p, CR2), 12, 2)];
    return p->board->bus_ticks[bus_of(p)] * bit_cycles * half_bits / 2;
}

static bool is_on(peripheral *p, uint32_t direction)
{
    return (REG(p, CR1) & UE) && (REG(p, CR1) & direction) && frame_time(p) != 0;
}

static ticks character_time(peripheral *p)
{
    return is_on(p, RE) ? frame_time(p) : 0;
}

/* The parity bit takes the place of the word's top bit. So with 8-bit words, only seven bits are data. */
static uint32_t with_parity(peripheral *p, uint32_t byte)
{
    if (!(REG(p, CR1) & PCE)) {
        return byte;
    }
    const uint32_t data_bits = REG(p, CR1) & M ? 8 : 7;
    const uint32_t data = FIELD(byte, 0, data_bits);
    return data | (uint32_t)(__builtin_parity(data) ^ !!(REG(p, CR1) & PS)) << data_bits;
}

static void serve_dma(peripheral *p)
{
    state *s = state_of(p);
    if (s->is_serving_dma) {
        return;
    }
    s->is_serving_dma = true;
    if ((REG(p, CR3) & DMAR) && (REG(p, SR) & RXNE)) {
        dma_request(p, FROM_PERIPHERAL);
    }
    /* There is room for two bytes: one in the shift register, and one waiting. */
    for (int room = 2; room > 0 && (REG(p, CR3) & DMAT) && (REG(p, SR) & TXE); --room) {
        dma_request(p, TO_PERIPHERAL);
    }
    s->is_serving_dma = false;
}

static void advance(peripheral *p)
{
    state *s = state_of(p);
    if (s->sent_at != 0 && NOW(p) >= s->sent_at) {
        s->sent_at = 0;
        REG(p, SR) |= REG(p, SR) & TXE ? TC : 0;
        p->board->waiting.polls = 0;
        line_transmitted(p, s->shifting);
    }
    if (s->sent_at == 0 && !(REG(p, SR) & TXE) && is_on(p, TE)) {
        s->shifting = (uint8_t)with_parity(p, s->waiting);
        s->sent_at = NOW(p) + frame_time(p);
        REG(p, SR) |= TXE;
    }
    /* A byte that ends just as the line would count as idle has kept it busy. */
    if (s->idle_at != 0 && NOW(p) >= s->idle_at) {
        s->idle_at = 0;
        REG(p, SR) |= IDLE;
    }
    serve_dma(p);
    const bool reports_overrun = (REG(p, CR1) & RXNE) || ((REG(p, CR3) & EIE) && (REG(p, CR3) & DMAR));
    interrupt_line(p, 0, REG(p, SR) & ((REG(p, CR1) & (IDLE | RXNE | TC | TXE)) | (reports_overrun ? ORE : 0)));
    schedule(p, MIN(s->sent_at != 0 ? s->sent_at : NEVER, s->idle_at != 0 ? s->idle_at : NEVER));
}

static void receive(peripheral *p, uint8_t byte)
{
    state *s = state_of(p);
    if (REG(p, SR) & RXNE) {
        REG(p, SR) |= ORE;
        ++p->board->seen.overruns;
    } else {
        s->received = with_parity(p, byte);
        REG(p, SR) |= RXNE;
    }
    s->idle_at = NOW(p) + frame_time(p) + 1;
    advance(p);
}

static uint32_t read(peripheral *p, uint32_t offset)
{
    state *s = state_of(p);
    if (offset == SR) {
        s->flags_read = REG(p, SR);
        waiting_note_poll(p->board, !(REG(p, SR) & RXNE));
    } else if (offset == DR) {
        const uint32_t word = s->received;
        /* ORE and IDLE are cleared by a read of SR and then of DR. */
        REG(p, SR) &= ~(RXNE | (s->flags_read & (ORE | IDLE)));
        s->flags_read = 0;
        ++p->board->effects;
        advance(p);
        return word;
    }
    return REG(p, offset);
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    if (offset == SR) {
        REG(p, SR) &= value | ~(uint32_t)(RXNE | TC);
    } else if (offset == DR) {
        state_of(p)->waiting = (uint8_t)value;
        REG(p, SR) &= ~(uint32_t)(TXE | TC);
        waiting_note_poll(p->board, false);
    } else {
        REG(p, offset) = value;
    }
    advance(p);
}

const peripheral_type stm32_usart = {
    registers, .read = read, .write = write, .advance = advance, .character_time = character_time, .receive = receive,
};
