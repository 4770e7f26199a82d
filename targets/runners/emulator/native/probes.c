/* The rig's wires to pins and variables. An output's mean over time is what a plant feels of it. */
#include "board.h"

/* A variable is looked at whenever a handler ends or the processor sleeps, and otherwise this often. */
#define SAMPLE_INTERVAL (20 * MICROSECOND)

static double variable_level(const probe *p)
{
    union {
        int8_t b;
        uint8_t B;
        int16_t h;
        uint16_t H;
        int32_t i;
        uint32_t I;
        float f;
        double d;
    } value = {0};
    const char format = (char)p->channel;
    const size_t size = format == 'd' ? 8 : format == 'b' || format == 'B' ? 1 : format == 'h' || format == 'H' ? 2 : 4;
    memcpy(&value, p->variable, size);
    switch (format) {
    case 'b': return value.b;
    case 'B': return value.B;
    case 'h': return value.h;
    case 'H': return value.H;
    case 'i': return value.i;
    case 'I': return value.I;
    case 'f': return value.f;
    default: return value.d;
    }
}

/* A pin that nothing drives counts as low. A variable's NaN is kept, because the verdict must see it. */
static double felt(const probe *p, double level)
{
    return p->source && level != level ? 0 : level;
}

void probes_sample(board *b)
{
    b->next_sample = NEVER;
    for (probe *p = b->probes; p < b->probes + b->probe_count; ++p) {
        /* Summing the excess over the first level keeps a constant output exact. */
        if (b->seen.now > p->sampled_at) {
            p->excess_area += (felt(p, p->level) - p->first_level) * (double)(b->seen.now - p->sampled_at);
            p->sampled_at = b->seen.now;
        }
        p->level = p->source ? p->source->type->level(p->source, p->channel) : variable_level(p);
        if (p->variable) {
            b->next_sample = b->seen.now + SAMPLE_INTERVAL;
        }
    }
}

/* Watches a channel of the peripheral at this address, or a variable of this format. Returns the probe, or -1. */
EXPORT int board_probe(board *b, uint32_t address, uint32_t channel_or_format)
{
    if (b->probe_count == MOST_PROBES) {
        return -1;
    }
    probe *p = &b->probes[b->probe_count];
    p->source = peripheral_at(b, address);
    p->variable = p->source ? NULL : memory_at(b, address, 1);
    p->channel = channel_or_format;
    p->since = p->sampled_at = b->seen.now;
    return (int)b->probe_count++;
}

EXPORT double board_level(board *b, int position)
{
    probes_sample(b);
    return b->probes[position].level;
}

/* Returns a probe's mean since the last call. */
EXPORT double board_take_mean(board *b, int position)
{
    probe *p = &b->probes[position];
    probes_sample(b);
    const ticks span = b->seen.now - p->since;
    const double mean = span != 0 ? p->first_level + p->excess_area / (double)span : felt(p, p->level);
    p->first_level = felt(p, p->level);
    p->excess_area = 0;
    p->since = b->seen.now;
    return mean;
}

/* Applies a level to an input of the peripheral at this address: 0 or 1 to a pin, or counts to an ADC. */
EXPORT void board_drive(board *b, uint32_t base, uint32_t channel, uint32_t level)
{
    peripheral *p = peripheral_at(b, base);
    p->inputs[channel] = level;
    p->wired_inputs |= BIT(channel);
    if (p->type->drive) {
        p->type->drive(p, channel);
    }
}

/* Returns a bit for each channel that the ADC at this address has converted. */
EXPORT uint32_t board_used_inputs(board *b, uint32_t base)
{
    return peripheral_at(b, base)->used_inputs;
}
