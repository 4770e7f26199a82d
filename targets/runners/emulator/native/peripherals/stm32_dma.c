/* A DMA controller, for the ADCs, the USARTs and memory: RM0090, chapter 10.
 * A transfer takes no time and no cycles from the processor, and the FIFO holds nothing back. */
#include "stm32.h"

enum { LISR = 0x00, LIFCR = 0x08, FIRST_STREAM = 0x10, STREAM_SIZE = 0x18, STREAMS = 8 };
enum { CR = 0x00, NDTR = 0x04, PAR = 0x08, M0AR = 0x0C, M1AR = 0x10, FCR = 0x14 }; /* Within a stream. */
enum { EN = BIT(0), PFCTRL = BIT(5), CIRC = BIT(8), PINC = BIT(9), MINC = BIT(10), DBM = BIT(18), CT = BIT(19) };
enum { TEIF = BIT(3), HTIF = BIT(4), TCIF = BIT(5) }; /* In CR, each one's enable is a bit lower. */
enum { FCR_AT_RESET = 0x21 };

#define STREAM(p, stream, offset) REG(p, FIRST_STREAM + (stream) * STREAM_SIZE + (offset))

static const register_row registers[] = {{LISR, 2}, {LIFCR, 2}, {FIRST_STREAM, STREAMS * STREAM_SIZE / 4}, {0}};

enum { USART1 = 0x40011000, USART2 = 0x40004400, USART3 = 0x40004800, UART4 = 0x40004C00, UART5 = 0x40005000 };
enum { USART6 = 0x40011400 };

/* Tables 42 and 43: the streams, as bits, and the channel on which each request arrives. */
static const struct route {
    uint32_t requester;
    dma_direction direction;
    uint32_t controller, streams, channel;
} routes[] = {
    {ADC1, FROM_PERIPHERAL, DMA2, BIT(0) | BIT(4), 0},
    {ADC2, FROM_PERIPHERAL, DMA2, BIT(2) | BIT(3), 1},
    {ADC3, FROM_PERIPHERAL, DMA2, BIT(0) | BIT(1), 2},
    {USART1, FROM_PERIPHERAL, DMA2, BIT(2) | BIT(5), 4},
    {USART1, TO_PERIPHERAL, DMA2, BIT(7), 4},
    {USART2, FROM_PERIPHERAL, DMA1, BIT(5), 4},
    {USART2, TO_PERIPHERAL, DMA1, BIT(6), 4},
    {USART3, FROM_PERIPHERAL, DMA1, BIT(1), 4},
    {USART3, TO_PERIPHERAL, DMA1, BIT(3), 4},
    {USART3, TO_PERIPHERAL, DMA1, BIT(4), 7},
    {UART4, FROM_PERIPHERAL, DMA1, BIT(2), 4},
    {UART4, TO_PERIPHERAL, DMA1, BIT(4), 4},
    {UART5, FROM_PERIPHERAL, DMA1, BIT(0), 4},
    {UART5, TO_PERIPHERAL, DMA1, BIT(7), 4},
    {USART6, FROM_PERIPHERAL, DMA2, BIT(1) | BIT(2), 5},
    {USART6, TO_PERIPHERAL, DMA2, BIT(6) | BIT(7), 5},
};

typedef struct {
    uint32_t lengths[STREAMS];
} state;
PRIVATE_STATE(state)

static uint32_t flags_shift(uint32_t stream)
{
    return stream % 2 * 6 + stream % 4 / 2 * 16;
}

static void raise_flags(peripheral *p, uint32_t stream, uint32_t flags)
{
    uint32_t *status = &REG(p, LISR + stream / 4 * 4);
    *status |= flags << flags_shift(stream);
    interrupt_line(p, stream, *status >> flags_shift(stream) & STREAM(p, stream, CR) << 1 & (TEIF | HTIF | TCIF));
}

static void reset(peripheral *p)
{
    for (uint32_t stream = 0; stream < STREAMS; ++stream) {
        STREAM(p, stream, FCR) = FCR_AT_RESET;
    }
}

/* Moves one item. In direct mode the memory's width is the peripheral's, and the FIFO packs to the same bytes. */
static void transfer(peripheral *p, uint32_t stream)
{
    board *b = p->board;
    uint32_t *control = &STREAM(p, stream, CR);
    const uint32_t length = state_of(p)->lengths[stream];
    const uint32_t size = BIT(MIN(FIELD(*control, 11, 2), 2));
    const uint32_t moved = (length - STREAM(p, stream, NDTR)) * size;
    const uint32_t port = STREAM(p, stream, PAR) + (*control & PINC ? moved : 0);
    const uint32_t buffer = STREAM(p, stream, (*control & DBM) && (*control & CT) ? M1AR : M0AR);
    const uint32_t place = buffer + (*control & MINC ? moved : 0);
    const memory *coupled = &b->set.memories[CORE_COUPLED_RAM];
    /* Only the processor can reach the core-coupled RAM. */
    if (!memory_at(b, place, size) || place - coupled->start < coupled->size) {
        *control &= ~(uint32_t)EN;
        raise_flags(p, stream, TEIF);
        return;
    }
    const uint32_t left = --STREAM(p, stream, NDTR);
    const bool is_outward = FIELD(*control, 6, 2) == TO_PERIPHERAL;
    if (left == 0 && (*control & (CIRC | DBM))) {
        STREAM(p, stream, NDTR) = length;
        *control ^= *control & DBM ? CT : 0;
    } else if (left == 0) {
        *control &= ~(uint32_t)EN;
    }
    bus_write(b, is_outward ? port : place, size, bus_read(b, is_outward ? place : port, size));
    raise_flags(p, stream, (left == 0 ? TCIF : 0) | (left == length / 2 ? HTIF : 0));
}

static bool serves(peripheral *p, uint32_t stream, const struct route *route)
{
    const uint32_t control = STREAM(p, stream, CR);
    return (route->streams & BIT(stream)) && (control & EN) && FIELD(control, 25, 3) == route->channel
        && FIELD(control, 6, 2) == route->direction;
}

bool dma_request(peripheral *requester, dma_direction direction)
{
    for (const struct route *route = routes; route < routes + COUNT(routes); ++route) {
        if (route->requester != requester->at.base || route->direction != direction) {
            continue;
        }
        peripheral *p = peripheral_at(requester->board, route->controller);
        for (uint32_t stream = 0; stream < STREAMS; ++stream) {
            if (serves(p, stream, route)) {
                transfer(p, stream);
                return true;
            }
        }
    }
    return false;
}

static void enable(peripheral *p, uint32_t stream)
{
    state_of(p)->lengths[stream] = STREAM(p, stream, NDTR);
    if (STREAM(p, stream, NDTR) == 0) {
        STREAM(p, stream, CR) &= ~(uint32_t)EN;
    } else if (FIELD(STREAM(p, stream, CR), 6, 2) == MEMORY_TO_MEMORY) {
        for (uint32_t left = STREAM(p, stream, NDTR); left > 0 && (STREAM(p, stream, CR) & EN); --left) {
            transfer(p, stream);
        }
    } else {
        /* A peripheral may already be asking. */
        peripherals_advance(p->board);
    }
}

static void write_control(peripheral *p, uint32_t stream, uint32_t value)
{
    const bool was_enabled = STREAM(p, stream, CR) & EN;
    STREAM(p, stream, CR) = value;
    if (value & PFCTRL) {
        cpu_stop(p->board, STOP_UNMODELLED_SETTING, p->at.base + FIRST_STREAM + stream * STREAM_SIZE);
    } else if ((value & EN) && !was_enabled) {
        enable(p, stream);
    }
    /* A stream that is stopped early reports that it is complete. */
    raise_flags(p, stream, was_enabled && !(value & EN) ? TCIF : 0);
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    if (offset >= FIRST_STREAM) {
        const uint32_t stream = (offset - FIRST_STREAM) / STREAM_SIZE;
        const uint32_t within = (offset - FIRST_STREAM) % STREAM_SIZE;
        if (within == CR) {
            write_control(p, stream, value);
        } else if (!(STREAM(p, stream, CR) & EN) || (within != NDTR && within != PAR)) {
            REG(p, offset) = within == NDTR ? value & UINT16_MAX : value;
        }
    } else if (offset >= LIFCR) {
        REG(p, offset - LIFCR) &= ~value;
        for (uint32_t stream = 0; stream < STREAMS; ++stream) {
            raise_flags(p, stream, 0);
        }
    }
}

const peripheral_type stm32_dma = {registers, .reset = reset, .write = write};
