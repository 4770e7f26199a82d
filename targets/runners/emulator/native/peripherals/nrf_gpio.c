/* The port of 32 pins: nRF51 manual, chapter 14. */
#include "nrf.h"

enum { OUT = 0x504, OUTSET = 0x508, OUTCLR = 0x50C, IN = 0x510, DIR = 0x514, DIRSET = 0x518, DIRCLR = 0x51C };
enum { PIN_CNF = 0x700, PINS = 32, IS_OUTPUT = BIT(0), DISCONNECT = BIT(1), PULL_UP = 0xC, SENSE = 0x30000 };

static const register_row registers[] = {{OUT, 3}, {IN, 1}, {DIR, 3}, {PIN_CNF, PINS, DISCONNECT, SENSE}, {0}};

static uint32_t input_levels(peripheral *p)
{
    uint32_t levels = 0;
    for (uint32_t pin = 0; pin < PINS; ++pin) {
        const uint32_t setting = REG(p, PIN_CNF + 4 * pin);
        const bool outside = p->wired_inputs & BIT(pin) ? p->inputs[pin] : (setting & PULL_UP) == PULL_UP;
        const bool is_high = REG(p, DIR) & BIT(pin) ? REG(p, OUT) & BIT(pin) : outside;
        levels |= is_high && !(setting & DISCONNECT) ? BIT(pin) : 0;
    }
    return levels;
}

static uint32_t read(peripheral *p, uint32_t offset)
{
    if (offset >= PIN_CNF) {
        return REG(p, offset) | FIELD(REG(p, DIR), (offset - PIN_CNF) / 4, 1);
    }
    return offset == IN ? input_levels(p) : REG(p, offset < IN ? OUT : DIR);
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    uint32_t *bits = &REG(p, offset < IN ? OUT : DIR);
    if (offset >= PIN_CNF) {
        const uint32_t pin = (offset - PIN_CNF) / 4;
        REG(p, offset) = value & ~(uint32_t)IS_OUTPUT;
        *bits = (*bits & ~BIT(pin)) | (value & IS_OUTPUT) << pin;
    } else if (offset == OUTSET || offset == DIRSET) {
        *bits |= value;
    } else if (offset == OUTCLR || offset == DIRCLR) {
        *bits &= ~value;
    } else if (offset != IN) {
        *bits = value;
    }
}

static double level(peripheral *p, uint32_t pin)
{
    return REG(p, DIR) & BIT(pin) ? FIELD(REG(p, OUT), pin, 1) : UNDRIVEN;
}

const peripheral_type nrf_gpio = {registers, .read = read, .write = write, .level = level};
