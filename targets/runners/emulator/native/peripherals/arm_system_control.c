/* The NVIC and the system control block: ARMv7-M Architecture Reference Manual, B3.2 and B3.4. */
#include "board.h"

enum {
    ACTLR = 0x008, ISER = 0x100, ICER = 0x180, ISPR = 0x200, ICPR = 0x280, IABR = 0x300, CPUID = 0xD00, ICSR = 0xD04,
    CCR = 0xD14, SHCSR = 0xD24, CFSR = 0xD28, HFSR = 0xD2C, CPACR = 0xD88, DHCSR = 0xDF0, DEMCR = 0xDFC, STIR = 0xF00,
    FPCCR = 0xF34,
};
enum { BANK_WORDS = 8, BANK_SIZE = 0x80, INTERRUPTS = EXCEPTIONS - FIRST_INTERRUPT };
enum { RETTOBASE = BIT(11), PENDSTCLR = BIT(25), PENDSTSET = BIT(26), PENDSVCLR = BIT(27), PENDSVSET = BIT(28) };
#define NMIPENDSET BIT(31)
enum { SYSRESETREQ = BIT(2), PRIGROUP = 0x700, VECTKEY = 0x05FA, SLEEPDEEP = BIT(2), SEVONPEND = BIT(4) };
enum { UNALIGN_TRP = BIT(3), DIV_0_TRP = BIT(4), STKALIGN = BIT(9), CP10 = 0x300000 };

static const register_row registers[] = {
    {ACTLR, 1},
    {ISER, BANK_WORDS}, {ICER, BANK_WORDS}, {ISPR, BANK_WORDS}, {ICPR, BANK_WORDS}, {IABR, BANK_WORDS},
    {NVIC_IPR, 60},
    {CPUID, 1, 0x410FC241},
    {ICSR, 1},
    {SCB_VTOR, 1},
    {SCB_AIRCR, 1, 0xFA050000},
    {SCB_SCR, 1, 0, SLEEPDEEP | SEVONPEND},
    {CCR, 1, STKALIGN, UNALIGN_TRP | DIV_0_TRP},
    {SCB_SHPR, 3},
    {SHCSR, 1},
    {CFSR, 6}, /* The fault status and address registers stay zero. */
    {CPACR, 1},
    {DHCSR, 1},
    {DEMCR, 1},
    {STIR, 1},
    {FPCCR, 1, 0xC0000000},
    {0},
};

static void reset(peripheral *p)
{
    p->board->system_control = p;
    if (p->board->set.is_m0) {
        REG(p, CPUID) = 0x410CC200;
    }
}

static bool has(const uint64_t *set, uint32_t number)
{
    return set[number / 64] >> number % 64 & 1;
}

static bool is_active(const exception_state *e, uint32_t number)
{
    for (uint32_t i = 0; i < e->depth; ++i) {
        if (e->active[i] == number) {
            return true;
        }
    }
    return false;
}

static uint32_t read(peripheral *p, uint32_t offset)
{
    const exception_state *e = &p->board->exceptions;
    if (offset == ICSR) {
        return (e->depth > 0 ? e->active[e->depth - 1] : 0) | (e->depth <= 1 ? RETTOBASE : 0)
            | exception_most_urgent(p->board) << 12 | (has(e->pending, SYSTICK) ? PENDSTSET : 0)
            | (has(e->pending, PENDSV) ? PENDSVSET : 0);
    }
    if (offset < ISER || offset >= NVIC_IPR) {
        return REG(p, offset);
    }
    uint32_t bits = 0;
    const uint32_t first = offset % BANK_SIZE * 8;
    for (uint32_t bit = 0; bit < 32 && first + bit < INTERRUPTS; ++bit) {
        const uint32_t number = FIRST_INTERRUPT + first + bit;
        const uint64_t *set = offset >= ISPR ? e->pending : e->enabled;
        const bool is_set = offset >= IABR ? is_active(e, number) : has(set, number);
        bits |= is_set ? BIT(bit) : 0;
    }
    return bits;
}

static void write_bank(board *b, uint32_t offset, uint32_t bits)
{
    const uint32_t bank = offset - offset % BANK_SIZE;
    for (; bits != 0; bits &= bits - 1) {
        const uint32_t number = FIRST_INTERRUPT + offset % BANK_SIZE * 8 + (uint32_t)__builtin_ctz(bits);
        if (number >= EXCEPTIONS) {
            return;
        } else if (bank == ISER) {
            b->exceptions.enabled[number / 64] |= UINT64_C(1) << number % 64;
        } else if (bank == ICER) {
            b->exceptions.enabled[number / 64] &= ~(UINT64_C(1) << number % 64);
        } else if (bank == ISPR) {
            exception_pend(b, number);
        } else if (bank == ICPR) {
            exception_unpend(b, number);
        }
    }
}

static void write_icsr(board *b, uint32_t value)
{
    if (value & NMIPENDSET) {
        exception_pend(b, NMI);
    }
    if (value & (PENDSVSET | PENDSVCLR)) {
        (value & PENDSVSET ? exception_pend : exception_unpend)(b, PENDSV);
    }
    if (value & (PENDSTSET | PENDSTCLR)) {
        (value & PENDSTSET ? exception_pend : exception_unpend)(b, SYSTICK);
    }
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    board *b = p->board;
    b->exceptions_changed = true;
    b->attention = 0;
    if (offset >= ISER && offset < NVIC_IPR) {
        write_bank(b, offset, value);
    } else if ((offset >= NVIC_IPR && offset < CPUID) || (offset >= SCB_SHPR && offset < SHCSR)) {
        /* The nRF51 implements two bits of each priority, and the STM32F4 four. */
        REG(p, offset) = value & (b->set.is_m0 ? 0xC0C0C0C0u : 0xF0F0F0F0u);
    } else if (offset == ICSR) {
        write_icsr(b, value);
    } else if (offset == SCB_AIRCR) {
        if (value >> 16 == VECTKEY) {
            REG(p, offset) = (REG(p, offset) & ~(uint32_t)PRIGROUP) | (value & PRIGROUP);
            if (value & SYSRESETREQ) {
                cpu_stop(b, STOP_RESET_REQUEST, 0);
            }
        }
    } else if (offset == STIR) {
        if (value < INTERRUPTS) {
            exception_pend(b, FIRST_INTERRUPT + value);
        }
    } else if (offset == SCB_VTOR) {
        REG(p, offset) = b->set.is_m0 ? 0 : value & ~0x7Fu;
    } else if (offset != CPUID && offset != CFSR && offset != HFSR) {
        REG(p, offset) = value;
        b->fpu_is_on = !b->set.is_m0 && (REG(p, CPACR) & CP10);
    }
}

const peripheral_type arm_system_control = {registers, .reset = reset, .read = read, .write = write};
