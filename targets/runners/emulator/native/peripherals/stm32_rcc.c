/* Reset and clock control: RM0090, chapter 7. An oscillator or a PLL is ready as soon as it is switched on. */
#include "stm32.h"

enum {
    CR = 0x00, PLLCFGR = 0x04, CFGR = 0x08, CIR = 0x0C, AHB1RSTR = 0x10, APB1RSTR = 0x20, APB2RSTR = 0x24,
    AHB1ENR = 0x30, AHB2ENR = 0x34, APB1ENR = 0x40, AHB1LPENR = 0x50, APB1LPENR = 0x60, BDCR = 0x70, CSR = 0x74,
    SSCGR = 0x80, PLLI2SCFGR = 0x84, DCKCFGR = 0x8C,
};

/* In CR, BDCR and CSR, each ready flag is the bit above its switch. */
enum { HSION = BIT(0), HSEON = BIT(16), PLLON = BIT(24), PLLI2SON = BIT(26), LSEON = BIT(0), LSION = BIT(0) };
enum { PLLSRC = BIT(22), SW = 0x3, SWS = 0xC, INTERRUPT_ENABLES = 0x7F00, TIMPRE = BIT(24) };
enum { RMVF = BIT(24), BORRSTF = BIT(25), PINRSTF = BIT(26), PORRSTF = BIT(27), SFTRSTF = BIT(28), IWDGRSTF = BIT(29) };
enum { FROM_HSI, FROM_HSE, FROM_PLL };

#define HSI_HZ 16000000u
#define FASTEST_HZ 180000000u /* Of any STM32F4. */

static const register_row registers[] = {
    {CR, 1, 0x83}, {PLLCFGR, 1, 0x24003010}, {CFGR, 1}, {CIR, 1, 0, INTERRUPT_ENABLES},
    {AHB1RSTR, 3}, {APB1RSTR, 2},
    {AHB1ENR, 1, 0x00100000}, {AHB2ENR, 2}, {APB1ENR, 2},
    {AHB1LPENR, 3, UINT32_MAX}, {APB1LPENR, 2, UINT32_MAX},
    {BDCR, 1}, {CSR, 1}, {SSCGR, 1}, {PLLI2SCFGR, 1, 0x20003000}, {DCKCFGR, 1, 0, TIMPRE},
    {0},
};

static void reset(peripheral *p)
{
    static const uint32_t flags[] = {
        [BY_POWER] = BORRSTF | PORRSTF, [BY_PIN] = 0, [BY_SOFTWARE] = SFTRSTF, [BY_WATCHDOG] = IWDGRSTF,
    };
    board *b = p->board;
    b->clock_control = p;
    /* Every reset pulls the reset pin low. */
    b->reset_flags |= PINRSTF | flags[b->reset_cause];
    REG(p, CSR) = b->reset_flags;
}

static uint32_t with_ready_flags(uint32_t value, uint32_t switches)
{
    return (value & ~(switches << 1)) | (value & switches) << 1;
}

static uint64_t system_clock_hz(peripheral *p)
{
    const uint32_t source = FIELD(REG(p, CFGR), 2, 2);
    const uint32_t pll = REG(p, PLLCFGR);
    if (source != FROM_PLL) {
        return source == FROM_HSE ? p->board->set.crystal_hz : HSI_HZ;
    }
    const uint64_t input_hz = pll & PLLSRC ? p->board->set.crystal_hz : HSI_HZ;
    const uint32_t divider = FIELD(pll, 0, 6) * 2 * (FIELD(pll, 16, 2) + 1);
    return divider != 0 ? input_hz * FIELD(pll, 6, 9) / divider : 0;
}

static void retime(peripheral *p)
{
    static const uint16_t ahb_dividers[] = {1, 1, 1, 1, 1, 1, 1, 1, 2, 4, 8, 16, 64, 128, 256, 512};
    static const uint8_t apb_dividers[] = {1, 1, 1, 1, 2, 4, 8, 16};
    board *b = p->board;
    const uint64_t hz = system_clock_hz(p);
    if (hz == 0 || hz > FASTEST_HZ) {
        cpu_stop(b, STOP_BAD_CLOCK, (uint32_t)MIN(hz, UINT32_MAX));
        return;
    }
    peripherals_advance(b);
    b->seen.cycle_ticks = (TICKS_PER_S + hz / 2) / hz * ahb_dividers[FIELD(REG(p, CFGR), 4, 4)];
    for (int bus = 0; bus < 2; ++bus) {
        const uint32_t divider = apb_dividers[FIELD(REG(p, CFGR), 10 + 3 * bus, 3)];
        b->bus_ticks[bus] = b->seen.cycle_ticks * divider;
        /* The timers of a divided bus run at twice its rate. */
        b->timer_ticks[bus] = divider == 1 ? b->bus_ticks[bus] : b->bus_ticks[bus] / 2;
    }
    flash_update_wait_states(b);
    peripherals_advance(b);
}

/* The system clock changes to the chosen source once that runs. */
static void switch_source(peripheral *p)
{
    static const uint32_t switches[] = {[FROM_HSI] = HSION, [FROM_HSE] = HSEON, [FROM_PLL] = PLLON, 0};
    const uint32_t chosen = REG(p, CFGR) & SW;
    if (REG(p, CR) & switches[chosen]) {
        REG(p, CFGR) = (REG(p, CFGR) & ~(uint32_t)SWS) | chosen << 2;
    }
    retime(p);
}

static void reset_peripherals(board *b, uint32_t gate_offset, uint32_t bits)
{
    for (peripheral *each = b->peripherals; each < b->peripherals + b->peripheral_count; ++each) {
        if (each->at.gate_offset == gate_offset && (bits & BIT(each->at.gate_bit))) {
            peripheral_reset(each);
        }
    }
    probes_sample(b);
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    if (offset == CR) {
        REG(p, CR) = with_ready_flags(value, HSION | HSEON | PLLON | PLLI2SON);
        switch_source(p);
    } else if (offset == CFGR) {
        REG(p, CFGR) = (value & ~(uint32_t)SWS) | (REG(p, CFGR) & SWS);
        switch_source(p);
    } else if (offset == BDCR) {
        REG(p, BDCR) = with_ready_flags(value, LSEON);
    } else if (offset == CSR) {
        p->board->reset_flags = value & RMVF ? 0 : p->board->reset_flags;
        REG(p, CSR) = p->board->reset_flags | with_ready_flags(value & LSION, LSION);
    } else if (offset != CIR) {
        REG(p, offset) = value;
    }
    if (offset >= AHB1RSTR && offset <= APB2RSTR) {
        reset_peripherals(p->board, offset + AHB1ENR - AHB1RSTR, value);
    }
}

const peripheral_type stm32_rcc = {registers, .reset = reset, .write = write};
