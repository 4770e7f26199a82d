/* The timers TIM1 to TIM14, as time bases and for PWM: RM0090, chapters 17 to 20.
 * Input capture, the slave modes and the timers' own DMA requests are not modelled. */
#include "stm32.h"

enum {
    CR1 = 0x00, CR2 = 0x04, SMCR = 0x08, DIER = 0x0C, SR = 0x10, EGR = 0x14, CCMR1 = 0x18, CCER = 0x20, CNT = 0x24,
    PSC = 0x28, ARR = 0x2C, RCR = 0x30, CCR1 = 0x34, BDTR = 0x44, DCR = 0x48, OR = 0x50,
};
enum { CEN = BIT(0), UDIS = BIT(1), URS = BIT(2), OPM = BIT(3), DIR = BIT(4), CMS = 0x60, ARPE = BIT(7) };
enum { SMS = 0x7, ECE = BIT(14), DMA_REQUESTS = 0x7F00, CAPTURE_SELECTS = 0x0303, MOE = BIT(15), AOE = BIT(14) };
enum { UIF = BIT(0), UG = BIT(0), COMPARE_FLAGS = 0x1E, CHANNELS = 4 };
enum { OCPE = BIT(3), CCE = BIT(0), CCP = BIT(1) };                   /* Within one channel's part of CCMR and CCER. */
enum { FROZEN, TOGGLE = 3, FORCED_LOW, FORCED_HIGH, PWM_1, PWM_2 };   /* OCxM */
enum { ON_RESET, ON_UPDATE = 2, ON_COMPARE_1, ON_REFERENCE_1 };       /* MMS */

static const register_row registers[] = {
    {CR1, 1}, {CR2, 1}, {SMCR, 1, 0, SMS | ECE}, {DIER, 1, 0, DMA_REQUESTS}, {SR, 1}, {EGR, 1},
    {CCMR1, 2, 0, CAPTURE_SELECTS}, {CCER, 1}, {CNT, 1}, {PSC, 1}, {ARR, 1}, {RCR, 1}, {CCR1, CHANNELS}, {BDTR, 1},
    {DCR, 1}, {OR, 1}, {0},
};

/* The counter goes in sweeps, each of which ends at an overflow or an underflow. */
typedef struct {
    ticks counted_to, count_time;                            /* The time of a count is 0 while it is stopped. */
    uint32_t prescaler, reload, repeats, compares[CHANNELS]; /* In force, as against preloaded. */
    bool has_preload;
} state;
PRIVATE_STATE(state)

static bool is_advanced(const peripheral *p)
{
    return p->at.base == TIM1 || p->at.base == TIM8;
}

static uint32_t largest_count(const peripheral *p)
{
    return p->at.base == TIM2 || p->at.base == TIM5 ? UINT32_MAX : UINT16_MAX;
}

static uint32_t channel_mode(peripheral *p, uint32_t channel)
{
    return FIELD(REG(p, CCMR1 + channel / 2 * 4), channel % 2 * 8, 8);
}

static void reset(peripheral *p)
{
    REG(p, ARR) = state_of(p)->reload = largest_count(p);
}

/* The counts from now to the end of this sweep. */
static uint64_t counts_to_end(peripheral *p)
{
    const uint64_t count = REG(p, CNT);
    const uint64_t top = count <= state_of(p)->reload ? state_of(p)->reload : largest_count(p);
    const uint64_t counts = (REG(p, CR1) & DIR ? count : top - count) + (REG(p, CR1) & CMS ? 0 : 1);
    return MAX(counts, 1);
}

/* The counts from now to a channel's match, or NEVER if there is none before the sweep's end. */
static uint64_t counts_to_match(peripheral *p, uint32_t channel)
{
    const int64_t ahead = (int64_t)state_of(p)->compares[channel] - REG(p, CNT);
    const int64_t counts = REG(p, CR1) & DIR ? -ahead : ahead;
    return counts > 0 && state_of(p)->compares[channel] <= state_of(p)->reload ? (uint64_t)counts : NEVER;
}

static bool match_is_trigger_output(peripheral *p, uint32_t channel)
{
    const uint32_t mode = FIELD(REG(p, CR2), 4, 3);
    return mode == ON_REFERENCE_1 + channel || (mode == ON_COMPARE_1 && channel == 0);
}

/* Centre-aligned mode 1 flags a match only on the way down, and mode 2 only on the way up. */
static void match(peripheral *p, uint32_t channel)
{
    const uint32_t centring = FIELD(REG(p, CR1), 5, 2);
    const bool is_down = REG(p, CR1) & DIR;
    if (centring != (is_down ? 2u : 1u)) {
        REG(p, SR) |= BIT(1 + channel);
    }
    if (centring == 0 || is_down) {
        adc_trigger(p, 1 + channel);
        if (match_is_trigger_output(p, channel)) {
            adc_trigger(p, TRGO);
        }
    }
}

static void update(peripheral *p, bool sets_flag)
{
    state *s = state_of(p);
    s->prescaler = REG(p, PSC);
    s->reload = REG(p, ARR);
    s->repeats = is_advanced(p) ? FIELD(REG(p, RCR), 0, 8) : 0;
    for (uint32_t channel = 0; channel < CHANNELS; ++channel) {
        s->compares[channel] = REG(p, CCR1 + 4 * channel);
    }
    REG(p, SR) |= sets_flag ? UIF : 0;
    REG(p, BDTR) |= REG(p, BDTR) & AOE ? MOE : 0;
    if (s->has_preload) {
        s->has_preload = false;
        probes_sample(p->board);
    }
    if (FIELD(REG(p, CR2), 4, 3) == ON_UPDATE) {
        adc_trigger(p, TRGO);
    }
}

static void end_sweep(peripheral *p)
{
    state *s = state_of(p);
    if (s->repeats > 0) {
        --s->repeats;
    } else if (!(REG(p, CR1) & UDIS)) {
        REG(p, CR1) &= REG(p, CR1) & OPM ? ~(uint32_t)CEN : UINT32_MAX;
        update(p, true);
    }
    REG(p, CR1) ^= REG(p, CR1) & CMS ? DIR : 0;
    REG(p, CNT) = REG(p, CR1) & DIR ? s->reload : 0;
    for (uint32_t channel = 0; channel < CHANNELS; ++channel) {
        if (s->compares[channel] == REG(p, CNT) && !(REG(p, CR1) & CMS)) {
            match(p, channel);
        }
    }
}

static ticks count_time(peripheral *p)
{
    const bool runs = (REG(p, CR1) & CEN) && state_of(p)->reload != 0;
    return runs ? p->board->timer_ticks[bus_of(p)] * (state_of(p)->prescaler + 1) : 0;
}

/* Once the counter has been through this many sweeps unobserved, further pairs of them change nothing. */
enum { SWEEPS_TO_SETTLE = 3 };

static void count_to_now(peripheral *p)
{
    state *s = state_of(p);
    for (uint32_t sweeps = 0; s->count_time != 0 && NOW(p) >= s->counted_to + s->count_time; ++sweeps) {
        uint64_t elapsed = (NOW(p) - s->counted_to) / s->count_time;
        const uint64_t to_end = counts_to_end(p);
        if (sweeps >= SWEEPS_TO_SETTLE && !s->has_preload && s->repeats == 0) {
            const uint64_t repeating = 2 * to_end * (is_advanced(p) ? FIELD(REG(p, RCR), 0, 8) + 1 : 1);
            s->counted_to += (elapsed - elapsed % repeating) * s->count_time;
            elapsed %= repeating;
        }
        const uint64_t counts = MIN(elapsed, to_end);
        for (uint32_t channel = 0; channel < CHANNELS; ++channel) {
            if (counts_to_match(p, channel) <= counts) {
                match(p, channel);
            }
        }
        s->counted_to += counts * s->count_time;
        REG(p, CNT) += REG(p, CR1) & DIR ? -(uint32_t)counts : (uint32_t)counts;
        if (counts == to_end) {
            end_sweep(p);
            s->count_time = count_time(p);
        }
    }
}

/* An event is scheduled only if something awaits it. Otherwise the counter catches up when it is read. */
static uint64_t counts_to_event(peripheral *p)
{
    const bool triggers = adc_awaits(p, TRGO);
    bool is_awaited = triggers || state_of(p)->has_preload || (REG(p, DIER) & UIF) || (REG(p, CR1) & OPM);
    uint64_t counts = counts_to_end(p);
    for (uint32_t channel = 0; channel < CHANNELS; ++channel) {
        const bool interrupts = REG(p, DIER) & BIT(1 + channel);
        if (interrupts || (triggers && match_is_trigger_output(p, channel)) || adc_awaits(p, 1 + channel)) {
            is_awaited = true;
            counts = MIN(counts, counts_to_match(p, channel));
        }
    }
    return is_awaited ? counts : NEVER;
}

static void advance(peripheral *p)
{
    state *s = state_of(p);
    count_to_now(p);
    if (s->count_time == 0) {
        s->counted_to = NOW(p);
    }
    s->count_time = count_time(p);
    const uint32_t raised = REG(p, SR) & REG(p, DIER);
    interrupt_line(p, 0, raised & (is_advanced(p) ? UIF : UIF | COMPARE_FLAGS));
    interrupt_line(p, 1, raised & COMPARE_FLAGS);
    const uint64_t counts = s->count_time != 0 ? counts_to_event(p) : NEVER;
    const bool is_in_reach = counts != NEVER && counts < (NEVER - s->counted_to) / s->count_time;
    schedule(p, is_in_reach ? s->counted_to + counts * s->count_time : NEVER);
}

static uint32_t read(peripheral *p, uint32_t offset)
{
    if (offset == CNT || offset == SR || offset == CR1) {
        count_to_now(p);
        ++p->board->effects;
    }
    return REG(p, offset);
}

static void generate(peripheral *p, uint32_t events)
{
    REG(p, SR) |= events & COMPARE_FLAGS;
    if (events & UG) {
        if (!(REG(p, CR1) & UDIS)) {
            update(p, !(REG(p, CR1) & URS));
        }
        REG(p, CR1) &= REG(p, CR1) & CMS ? ~(uint32_t)DIR : UINT32_MAX;
        REG(p, CNT) = REG(p, CR1) & DIR ? state_of(p)->reload : 0;
        state_of(p)->counted_to = NOW(p);
    }
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    state *s = state_of(p);
    const uint32_t channel = (offset - CCR1) / 4;
    count_to_now(p);
    if (offset == SR) {
        REG(p, SR) &= value;
    } else if (offset == EGR) {
        generate(p, value);
    } else if (offset == CR1 && (REG(p, CR1) & value & CMS)) {
        REG(p, CR1) = (value & ~(uint32_t)DIR) | (REG(p, CR1) & DIR);
    } else {
        REG(p, offset) = value & (offset == PSC ? UINT16_MAX : largest_count(p));
    }
    if (offset == ARR && !(REG(p, CR1) & ARPE)) {
        s->reload = REG(p, ARR);
    } else if (channel < CHANNELS && !(channel_mode(p, channel) & OCPE)) {
        s->compares[channel] = REG(p, offset);
    } else if (offset == ARR || offset == PSC || offset == RCR || channel < CHANNELS) {
        s->has_preload = true;
    }
    advance(p);
}

/* Returns the fraction of the time for which a channel's output is high. The channels count from 1. */
static double level(peripheral *p, uint32_t number)
{
    const state *s = state_of(p);
    const uint32_t channel = number - 1;
    const uint32_t enables = FIELD(REG(p, CCER), 4 * channel, 4);
    const uint32_t mode = FIELD(channel_mode(p, channel), 4, 3);
    if (!(enables & CCE) || (is_advanced(p) && !(REG(p, BDTR) & MOE)) || mode < TOGGLE) {
        return UNDRIVEN;
    }
    double active = mode == TOGGLE ? 0.5 : mode == FORCED_HIGH;
    if (mode >= PWM_1) {
        const bool is_centred = REG(p, CR1) & CMS;
        const double period = (double)s->reload + !is_centred;
        const double below = (double)s->compares[channel] + (!is_centred && (REG(p, CR1) & DIR));
        /* A counter that stands still holds the output where it is. */
        active = count_time(p) != 0 ? MIN(below / period, 1.0) : REG(p, CNT) < s->compares[channel];
        active = mode == PWM_2 ? 1 - active : active;
    }
    return enables & CCP ? 1 - active : active;
}

const peripheral_type stm32_timer = {
    registers, .reset = reset, .read = read, .write = write, .advance = advance, .level = level,
};
