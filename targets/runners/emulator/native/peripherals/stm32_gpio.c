/* A port of sixteen pins: RM0090, chapter 8. Alternate functions are remembered, but route nothing. */
#include "stm32.h"

enum { MODER = 0x00, OTYPER = 0x04, OSPEEDR = 0x08, PUPDR = 0x0C, IDR = 0x10, ODR = 0x14, BSRR = 0x18, AFRL = 0x20 };
enum { PINS = 16, ALL_PINS = 0xFFFF, OUTPUT = 1, ANALOG = 3, PULL_UP = 1 };

static const register_row registers[] = {
    {MODER, 1}, {OTYPER, 1}, {OSPEEDR, 1}, {PUPDR, 1}, {IDR, 1}, {ODR, 1}, {BSRR, 1}, {AFRL, 2}, {0},
};

typedef struct {
    uint32_t last_levels;
} state;
PRIVATE_STATE(state)

static uint32_t mode_of(peripheral *p, uint32_t pin)
{
    return FIELD(REG(p, MODER), 2 * pin, 2);
}

static bool is_high(peripheral *p, uint32_t pin)
{
    if (mode_of(p, pin) == OUTPUT) {
        return REG(p, ODR) & BIT(pin);
    }
    const bool outside = p->wired_inputs & BIT(pin) ? p->inputs[pin] : FIELD(REG(p, PUPDR), 2 * pin, 2) == PULL_UP;
    return outside && mode_of(p, pin) != ANALOG;
}

/* The debugger's pins are on ports A and B. */
static void reset(peripheral *p)
{
    if (p->at.base == GPIOA) {
        REG(p, MODER) = 0xA8000000;
        REG(p, PUPDR) = 0x64000000;
    } else if (p->at.base == GPIOA + PERIPHERAL_SPACING) {
        REG(p, MODER) = 0x280;
        REG(p, OSPEEDR) = 0xC0;
        REG(p, PUPDR) = 0x100;
    }
    for (uint32_t pin = 0; pin < PINS; ++pin) {
        state_of(p)->last_levels |= p->inputs[pin] << pin;
    }
}

static uint32_t read(peripheral *p, uint32_t offset)
{
    uint32_t levels = 0;
    for (uint32_t pin = 0; offset == IDR && pin < PINS; ++pin) {
        levels |= is_high(p, pin) ? BIT(pin) : 0;
    }
    return offset == IDR ? levels : REG(p, offset);
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    if (offset == BSRR) {
        REG(p, ODR) = (REG(p, ODR) & ~(value >> PINS)) | (value & ALL_PINS);
    } else {
        REG(p, offset) = value;
    }
}

static double level(peripheral *p, uint32_t pin)
{
    return mode_of(p, pin) == OUTPUT ? is_high(p, pin) : UNDRIVEN;
}

static void drive(peripheral *p, uint32_t pin)
{
    state *s = state_of(p);
    if (FIELD(s->last_levels, pin, 1) != p->inputs[pin]) {
        s->last_levels ^= BIT(pin);
        exti_edge(p, pin, p->inputs[pin]);
    }
}

const peripheral_type stm32_gpio = {
    registers, .reset = reset, .read = read, .write = write, .level = level, .drive = drive,
};
