/* What a block of Thumb instructions costs, by the instruction timing tables in Arm's Technical Reference Manuals
 * for the Cortex-M4 and the Cortex-M0. A taken branch adds its pipeline refill when the next block starts.
 *
 * The encodings are those of the ARMv7-M Architecture Reference Manual, chapters A5 and A6.
 */
#include "board.h"

enum { SP = 13, PC = 15, MSP = 8, FIRST_WIDE = 0xE800 };

/* The STM32F4's flash is read in lines of 128 bits, and its instruction cache holds 64 of them. */
enum { LINE_SIZE = 16, CACHE_LINES = 64 };

typedef struct {
    uint32_t slow, fast;
} cost;

typedef struct {
    block *block;
    bool is_m0;
    int32_t stack_depth;
} decoder;

static cost exactly(uint32_t cycles)
{
    return (cost){cycles, cycles};
}

static uint32_t bits_set(uint32_t list)
{
    uint32_t count = 0;
    for (; list != 0; list &= list - 1) {
        ++count;
    }
    return count;
}

static void lower_stack(decoder *d, uint32_t bytes)
{
    d->stack_depth += (int32_t)bytes;
    d->block->flags |= LOWERS_STACK;
    if (d->stack_depth > (int32_t)d->block->stack_bytes) {
        d->block->stack_bytes = (uint32_t)d->stack_depth;
    }
}

static void raise_stack(decoder *d, uint32_t bytes)
{
    d->stack_depth -= (int32_t)bytes;
}

/* On the M4, neighbouring loads and stores can overlap, and then take one cycle each. */
static cost single_transfer(decoder *d, bool is_load)
{
    d->block->flags |= is_load ? 0 : STORES;
    return (cost){2, d->is_m0 ? 2 : 1};
}

static cost multiple_transfer(decoder *d, bool is_load, uint32_t words)
{
    d->block->flags |= is_load ? 0 : STORES;
    return exactly(1 + words);
}

static cost miscellaneous(decoder *d, uint32_t code)
{
    const uint32_t listed = bits_set(FIELD(code, 0, 9));
    if ((code & 0xFE00) == 0xB400) { /* PUSH */
        lower_stack(d, 4 * listed);
        return multiple_transfer(d, false, listed);
    }
    if ((code & 0xFE00) == 0xBC00) { /* POP */
        raise_stack(d, 4 * listed);
        return multiple_transfer(d, true, listed);
    }
    const bool is_it = (code & 0xFF00) == 0xBF00 && FIELD(code, 0, 4) != 0;
    const bool is_cbz = (code & 0xF500) == 0xB100;
    if ((code & 0xFF80) == 0xB080) { /* SUB SP, #imm */
        lower_stack(d, 4 * FIELD(code, 0, 7));
    } else if ((code & 0xFF80) == 0xB000) { /* ADD SP, #imm */
        raise_stack(d, 4 * FIELD(code, 0, 7));
    } else if ((code & 0xFFE0) == 0xB660) { /* CPSIE, CPSID */
        d->block->flags |= CHANGES_MASKS;
        return (cost){d->is_m0 ? 1 : 2, 1};
    } else if (code == 0xBF40) { /* SEV */
        d->block->flags |= SENDS_EVENT;
    } else if (d->is_m0 && (is_it || is_cbz)) {
        d->block->flags |= NOT_ON_M0;
    }
    return (cost){1, is_it ? 0 : 1};
}

static cost narrow(decoder *d, uint32_t code)
{
    const bool is_load = code & BIT(11);
    switch (code >> 12) {
    case 0x4:
        if (is_load) { /* LDR from a literal pool */
            ++d->block->literal_loads;
            return single_transfer(d, true);
        }
        d->block->flags |= (code & 0xFD87) == 0x4485 ? COMPUTES_STACK : 0; /* ADD or MOV to SP */
        return exactly(1);
    case 0x5: /* A register offset. The first three opcodes store. */
        return single_transfer(d, FIELD(code, 9, 3) >= 3);
    case 0x6:
    case 0x7:
    case 0x8:
    case 0x9:
        return single_transfer(d, is_load);
    case 0xB:
        return miscellaneous(d, code);
    case 0xC: /* LDM, STM */
        return multiple_transfer(d, is_load, bits_set(FIELD(code, 0, 8)));
    default:
        return exactly(1);
    }
}

static cost floating_point(decoder *d, uint32_t first, uint32_t second)
{
    const bool is_load = first & BIT(4);
    d->block->flags |= USES_FPU;
    if ((first & 0xEFE0) == 0xEC40) { /* VMOV of two core registers */
        return exactly(2);
    }
    if ((first & 0xEF20) == 0xED00) { /* VLDR, VSTR */
        d->block->literal_loads += FIELD(first, 0, 4) == PC;
        return second & BIT(8) ? multiple_transfer(d, is_load, 2) : single_transfer(d, is_load);
    }
    if ((first & 0xEE00) == 0xEC00) { /* VLDM, VSTM, VPUSH, VPOP */
        const uint32_t words = FIELD(second, 0, 8);
        if ((first & 0xFFBF) == 0xED2D) {
            lower_stack(d, 4 * words);
        } else if ((first & 0xFFBF) == 0xECBD) {
            raise_stack(d, 4 * words);
        }
        return multiple_transfer(d, is_load, words);
    }
    if (second & BIT(4)) { /* VMOV, VMRS, VMSR */
        return (cost){2, 1};
    }
    const uint32_t operation = first & 0xB0;
    const bool is_square_root = (first & 0xBF) == 0xB1 && (second & 0xC0) == 0xC0;
    if (operation == 0x80 || is_square_root) { /* VDIV, VSQRT */
        return exactly(14);
    }
    const bool accumulates = operation == 0x00 || operation == 0x10 || operation == 0x90 || operation == 0xA0;
    /* An arithmetic result takes a cycle more if the next instruction uses it. */
    return accumulates ? (cost){4, 3} : (cost){2, 1};
}

/* ADD and SUB with an immediate, from the stack pointer to itself. */
static void adjust_stack(decoder *d, uint32_t first, uint32_t second)
{
    uint32_t bytes = FIELD(first, 10, 1) << 11 | FIELD(second, 12, 3) << 8 | FIELD(second, 0, 8);
    const bool is_plain = first & BIT(9);
    if (!is_plain && bytes >= 0x400) {
        bytes = (0x80 | FIELD(bytes, 0, 7)) << (32 - (bytes >> 7));
    }
    const uint32_t operation = FIELD(first, 5, 4);
    if (operation == (is_plain ? 0x5 : 0xD)) {
        lower_stack(d, bytes);
    } else if (operation == (is_plain ? 0x0 : 0x8)) {
        raise_stack(d, bytes);
    }
}

static cost branch_or_control(decoder *d, uint32_t first, uint32_t second)
{
    const bool is_control = (first & 0xFF80) == 0xF380 && (second & 0x5000) == 0;
    if (!is_control) { /* B, BL */
        return exactly(d->is_m0 ? 2 : 1);
    }
    if ((first & 0xFFE0) == 0xF380) { /* MSR */
        d->block->flags |= CHANGES_MASKS | (FIELD(second, 0, 8) == MSP ? REPLACES_STACK : 0);
    }
    const bool is_barrier = (first & 0xFFF0) == 0xF3B0;
    return d->is_m0 ? exactly(4) : (cost){is_barrier ? 4 : 2, 1};
}

static cost wide(decoder *d, uint32_t first, uint32_t second)
{
    const bool is_load = first & BIT(4);
    const uint32_t base = FIELD(first, 0, 4);
    if ((first & 0xEC00) == 0xEC00) {
        return floating_point(d, first, second);
    }
    if ((first & 0xFE40) == 0xE800) { /* LDM, STM, PUSH, POP */
        if (first == 0xE92D) {
            lower_stack(d, 4 * bits_set(second));
        } else if (first == 0xE8BD) {
            raise_stack(d, 4 * bits_set(second));
        }
        return multiple_transfer(d, is_load, bits_set(second));
    }
    if ((first & 0xFE40) == 0xE840) { /* LDRD and STRD; or else LDREX, STREX, TBB and TBH */
        if (first == 0xE96D) {
            lower_stack(d, 4 * FIELD(second, 0, 8));
        }
        return multiple_transfer(d, is_load, first & (BIT(8) | BIT(5)) ? 2 : 1);
    }
    if ((first & 0xF800) == 0xF000) {
        if (second & BIT(15)) {
            return branch_or_control(d, first, second);
        }
        if (base == SP && FIELD(second, 8, 4) == SP) {
            adjust_stack(d, first, second);
        }
    } else if ((first & 0xFE00) == 0xF800) { /* One load or store */
        d->block->literal_loads += base == PC;
        if (first == 0xF84D && FIELD(second, 8, 4) == 0xD) { /* PUSH of one register */
            lower_stack(d, FIELD(second, 0, 8));
        }
        d->block->flags |= is_load && FIELD(second, 12, 4) == SP ? REPLACES_STACK : 0;
        return single_transfer(d, is_load);
    } else if ((first & 0xFE00) == 0xEA00 && FIELD(second, 8, 4) == SP) { /* Arithmetic on registers, to SP */
        d->block->flags |= COMPUTES_STACK;
    } else if ((first & 0xFFD0) == 0xFB90) { /* SDIV, UDIV */
        return (cost){12, 2};
    } else if ((first & 0xFFF0) == 0xFB00 && FIELD(second, 12, 4) != PC) { /* MLA, MLS */
        return (cost){2, 1};
    }
    return exactly(1);
}

void block_decode(block *result, const uint8_t *code, uint32_t size, bool is_m0)
{
    const uint16_t *halves = (const uint16_t *)(const void *)code;
    decoder d = {result, is_m0, 0};
    memset(result, 0, sizeof *result);
    result->size = (uint16_t)size;
    for (uint32_t i = 0; halves && i < size / 2; ++i) {
        const uint32_t first = halves[i];
        const cost each = first >= FIRST_WIDE && i + 1 < size / 2 ? wide(&d, first, halves[++i]) : narrow(&d, first);
        result->cycles += (uint16_t)each.slow;
        result->fewest_cycles += (uint16_t)each.fast;
        ++result->instructions;
    }
    /* Time must pass in every block, or a run would never end. */
    result->cycles = MAX(result->cycles, 1);
}

/* The cache is taken to drop its oldest line. The real one drops the least used, and so misses less. */
uint32_t flash_wait_cycles(board *b, block *code, uint32_t address)
{
    const bool is_cached = (b->flash_options & INSTRUCTION_CACHE) && b->cache_fills < code->evicted_at;
    const bool literals_are_cached = is_cached && (b->flash_options & DATA_CACHE);
    const uint32_t for_literals = literals_are_cached ? 0 : code->literal_loads * b->wait_states;
    if (is_cached) {
        return for_literals;
    }
    const uint32_t later_lines = (address + code->size - 1) / LINE_SIZE - address / LINE_SIZE;
    code->evicted_at = b->cache_fills + CACHE_LINES;
    b->cache_fills += 1 + later_lines;
    uint32_t for_later_lines = later_lines * b->wait_states;
    if (b->flash_options & PREFETCH) {
        /* Each line is fetched while the one before it executes. */
        const uint32_t fetching = for_later_lines + later_lines;
        for_later_lines = fetching > code->cycles ? fetching - code->cycles : 0;
    }
    return b->wait_states + for_later_lines + for_literals;
}
