/* An ADC's regular sequence: RM0090, chapter 13. Injected channels and the analogue watchdog are not modelled. */
#include "stm32.h"

enum { SR = 0x00, CR1 = 0x04, CR2 = 0x08, SMPR1 = 0x0C, SMPR2 = 0x10, HTR = 0x24, LTR = 0x28, SQR1 = 0x2C };
enum { SQR3 = 0x34, DR = 0x4C, COMMON_CCR = 0x04 };
enum { EOC = BIT(1), STRT = BIT(4), OVR = BIT(5) };
enum { EOCIE = BIT(5), SCAN = BIT(8), JAUTO = BIT(10), DISCEN = BIT(11), WATCHDOGS = 0xC00000, OVRIE = BIT(26) };
enum { ADON = BIT(0), CONT = BIT(1), DMA = BIT(8), DDS = BIT(9), EOCS = BIT(10), ALIGN = BIT(11) };
enum { INJECTED_STARTS = 0x700000, EXTEN = 0x30000000, SWSTART = BIT(30) };
enum { FULL_BITS = 12 };

/* With a 3.3 V reference: the sensor's 0.76 V at 25 degrees C, and the internal reference's 1.21 V. */
static const uint16_t internal_counts[MOST_CHANNELS] = {[16] = 943, [17] = 1502};

static const register_row registers[] = {
    {SR, 1}, {CR1, 1, 0, JAUTO | WATCHDOGS}, {CR2, 1, 0, INJECTED_STARTS}, {SMPR1, 2}, {HTR, 1, 0xFFF}, {LTR, 1},
    {SQR1, 3}, {DR, 1}, {0},
};

/* What each value of EXTSEL starts a conversion on. The last is EXTI line 11, which is not modelled. */
static const struct {
    uint32_t timer, event;
} triggers[16] = {
    {TIM1, 1}, {TIM1, 2}, {TIM1, 3}, {TIM2, 2}, {TIM2, 3}, {TIM2, 4}, {TIM2, TRGO}, {TIM3, 1},
    {TIM3, TRGO}, {TIM4, 4}, {TIM5, 1}, {TIM5, 2}, {TIM5, 3}, {TIM8, 1}, {TIM8, TRGO},
};

typedef struct {
    ticks done_at; /* 0 while it is not converting. */
    uint32_t rank, sample, left_in_burst;
    bool is_unread, dma_has_begun;
} state;
PRIVATE_STATE(state)

static uint32_t resolution_bits(peripheral *p)
{
    return FULL_BITS - 2 * FIELD(REG(p, CR1), 24, 2);
}

static void convert(peripheral *p)
{
    static const uint16_t sampling_cycles[] = {3, 15, 28, 56, 84, 112, 144, 480};
    state *s = state_of(p);
    const uint32_t channel = FIELD(REG(p, SQR3 - s->rank / 6 * 4), s->rank % 6 * 5, 5);
    const uint32_t sampling = FIELD(REG(p, channel < 10 ? SMPR2 : SMPR1), channel % 10 * 3, 3);
    const uint32_t divider = 2 * (FIELD(REG(p->board->adc_common, COMMON_CCR), 16, 2) + 1);
    s->sample = p->wired_inputs & BIT(channel) ? p->inputs[channel] : internal_counts[channel];
    s->done_at = NOW(p) + (sampling_cycles[sampling] + resolution_bits(p)) * divider * p->board->bus_ticks[1];
    p->used_inputs |= BIT(channel);
    REG(p, SR) |= STRT;
    schedule(p, s->done_at);
}

static void start(peripheral *p)
{
    state *s = state_of(p);
    if (s->done_at == 0 && !((REG(p, SR) & OVR) && (REG(p, CR2) & DMA))) {
        s->left_in_burst = REG(p, CR1) & DISCEN ? FIELD(REG(p, CR1), 13, 3) + 1 : UINT32_MAX;
        convert(p);
    }
}

static void store_result(peripheral *p, bool ends_sequence)
{
    state *s = state_of(p);
    const uint32_t bits = resolution_bits(p);
    const uint32_t left_shift = bits == 6 ? 2 : 16 - bits;
    /* Without DDS, the requests end with the stream's last transfer, and no overrun follows. */
    const bool uses_dma = (REG(p, CR2) & DMA) && ((REG(p, CR2) & DDS) || !s->dma_has_begun);
    if (s->is_unread && (uses_dma || ((REG(p, CR2) & EOCS) && !(REG(p, CR2) & DMA)))) {
        REG(p, SR) |= OVR;
    }
    REG(p, DR) = s->sample >> (FULL_BITS - bits) << (REG(p, CR2) & ALIGN ? left_shift : 0);
    REG(p, SR) |= ends_sequence || (REG(p, CR2) & EOCS) ? EOC : 0;
    s->is_unread = true;
    if ((REG(p, CR2) & DMA) && !(REG(p, SR) & OVR) && dma_request(p, FROM_PERIPHERAL)) {
        s->dma_has_begun = true;
    }
}

static void update_line(peripheral *p)
{
    interrupt_line(p, 0, REG(p, SR) & ((REG(p, CR1) & EOCIE ? EOC : 0) | (REG(p, CR1) & OVRIE ? OVR : 0)));
}

static void advance(peripheral *p)
{
    state *s = state_of(p);
    if (s->done_at == 0 || NOW(p) < s->done_at) {
        return;
    }
    const uint32_t length = REG(p, CR1) & (SCAN | DISCEN) ? FIELD(REG(p, SQR1), 20, 4) + 1 : 1;
    s->done_at = 0;
    s->rank = s->rank + 1 < length ? s->rank + 1 : 0;
    store_result(p, s->rank == 0);
    if (s->rank != 0 && --s->left_in_burst != 0) {
        convert(p);
    } else if (REG(p, CR2) & CONT) {
        start(p);
    }
    update_line(p);
}

static bool awaits(peripheral *p, const peripheral *timer, uint32_t event)
{
    const uint32_t choice = FIELD(REG(p, CR2), 24, 4);
    const bool is_armed = (REG(p, CR2) & ADON) && (REG(p, CR2) & EXTEN);
    return is_armed && triggers[choice].timer == timer->at.base && triggers[choice].event == event;
}

/* The three ADCs follow their common registers among the board's peripherals. */
enum { ADCS = 3 };

bool adc_awaits(peripheral *timer, uint32_t event)
{
    peripheral *adcs = timer->board->adc_common + 1;
    return awaits(&adcs[0], timer, event) || awaits(&adcs[1], timer, event) || awaits(&adcs[2], timer, event);
}

void adc_trigger(peripheral *timer, uint32_t event)
{
    peripheral *adcs = timer->board->adc_common + 1;
    for (peripheral *p = adcs; p < adcs + ADCS; ++p) {
        if (awaits(p, timer, event)) {
            start(p);
        }
    }
}

static uint32_t read(peripheral *p, uint32_t offset)
{
    if (offset == DR && state_of(p)->is_unread) {
        state_of(p)->is_unread = false;
        REG(p, SR) &= ~(uint32_t)EOC;
        ++p->board->effects;
        update_line(p);
    }
    return REG(p, offset);
}

static void write_cr2(peripheral *p, uint32_t value)
{
    state *s = state_of(p);
    const bool was_on = REG(p, CR2) & ADON;
    const bool concerns_timers = (REG(p, CR2) | value) & EXTEN;
    if (concerns_timers) {
        peripherals_advance(p->board);
    }
    REG(p, CR2) = value & ~(uint32_t)SWSTART;
    s->dma_has_begun = s->dma_has_begun && (value & DMA);
    if (!(value & ADON)) {
        s->done_at = s->rank = 0;
    } else if ((value & SWSTART) && was_on) {
        start(p);
    }
    if ((value & EXTEN) && triggers[FIELD(value, 24, 4)].timer == 0) {
        cpu_stop(p->board, STOP_UNMODELLED_SETTING, p->at.base + CR2);
    } else if (concerns_timers) {
        peripherals_advance(p->board);
    }
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    if (offset == SR) {
        REG(p, SR) &= value;
    } else if (offset == CR2) {
        write_cr2(p, value);
    } else if (offset != DR) {
        REG(p, offset) = value;
    }
    update_line(p);
}

const peripheral_type stm32_adc = {registers, .read = read, .write = write, .advance = advance};
