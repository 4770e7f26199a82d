/* Priorities, and the entry to and return from a handler: ARMv7-M Architecture Reference Manual, B1.5. */
#include "board.h"

enum { THREAD_PRIORITY = 256 };
enum { UNPRIVILEGED = BIT(0), SPSEL = BIT(1), FPCA = BIT(2) };                       /* CONTROL */
enum { IPSR = 0x1FF, WAS_REALIGNED = BIT(9), XPSR_THUMB = BIT(24) };                 /* xPSR */
enum { TO_PROCESS_STACK = BIT(2), TO_THREAD = BIT(3), WITHOUT_FPU_STATE = BIT(4) }; /* EXC_RETURN */
#define EXC_RETURN 0xFFFFFFE1u

/* The words of a stack frame. */
enum { FRAME_PC = 6, FRAME_XPSR, FRAME_S0, FRAME_FPSCR = 24, BASIC_WORDS = 8, EXTENDED_WORDS = 26 };
static const int stacked[] = {
    UC_ARM_REG_R0, UC_ARM_REG_R1, UC_ARM_REG_R2, UC_ARM_REG_R3, UC_ARM_REG_R12, UC_ARM_REG_LR,
};

/* The cycles of an entry or a return. Neither tail-chaining nor lazy stacking is credited, so both are the slow end. */
enum { M4_CYCLES = 12, M0_CYCLES = 16, FPU_CYCLES = 17, M4_FEWEST_CYCLES = 3 };

static uint64_t bit_of(uint32_t number)
{
    return UINT64_C(1) << number % 64;
}

void exception_pend(board *b, uint32_t number)
{
    b->exceptions.pending[number / 64] |= bit_of(number);
    b->exceptions_changed = true;
    b->attention = 0;
}

/* A line that is still raised keeps its interrupt pending. */
void exception_unpend(board *b, uint32_t number)
{
    if (b->exceptions.raised_lines[number] == 0) {
        b->exceptions.pending[number / 64] &= ~bit_of(number);
    }
}

void interrupt_line(peripheral *p, uint32_t line, bool is_raised)
{
    if (p->lines[line] == is_raised || p->at.interrupts[line] == NO_INTERRUPT) {
        return;
    }
    const uint32_t number = FIRST_INTERRUPT + (uint32_t)p->at.interrupts[line];
    uint8_t *raised = &p->board->exceptions.raised_lines[number];
    p->lines[line] = is_raised;
    if (!is_raised) {
        --*raised;
    } else if (++*raised == 1) {
        exception_pend(p->board, number);
    }
}

static int priority(board *b, uint32_t number)
{
    const uint8_t *bytes = (const uint8_t *)b->system_control->words;
    if (number <= HARD_FAULT) {
        return (int)number - HARD_FAULT - 1;
    }
    return number < FIRST_INTERRUPT ? bytes[SCB_SHPR + number - 4] : bytes[NVIC_IPR + number - FIRST_INTERRUPT];
}

/* Only the group part of a priority decides whether one handler pre-empts another. */
static int group_of(board *b, int level)
{
    const uint32_t split = FIELD(REG(b->system_control, SCB_AIRCR), 8, 3);
    return level < 0 ? level : level & ~((2 << split) - 1);
}

static int execution_priority(board *b, bool ignores_primask)
{
    const exception_state *e = &b->exceptions;
    int level = e->depth > 0 ? group_of(b, priority(b, e->active[e->depth - 1])) : THREAD_PRIORITY;
    if (!ignores_primask && cpu_get(b, UC_ARM_REG_PRIMASK)) {
        level = MIN(level, 0);
    }
    if (!b->set.is_m0) {
        const int base = (int)cpu_get(b, UC_ARM_REG_BASEPRI) & 0xF0;
        level = base != 0 ? MIN(level, group_of(b, base)) : level;
        level = cpu_get(b, UC_ARM_REG_FAULTMASK) ? MIN(level, -1) : level;
    }
    return level;
}

/* Returns the enabled, pending exception that would be taken first, or 0. */
uint32_t exception_most_urgent(board *b)
{
    uint32_t best = 0;
    for (uint32_t half = 0; half < 2; ++half) {
        for (uint64_t left = b->exceptions.pending[half] & b->exceptions.enabled[half]; left != 0; left &= left - 1) {
            const uint32_t number = 64 * half + (uint32_t)__builtin_ctzll(left);
            if (best == 0 || priority(b, number) < priority(b, best)) {
                best = number;
            }
        }
    }
    return best;
}

/* Returns the exception that pre-empts what runs now, or 0. One that only PRIMASK holds back still ends a sleep. */
uint32_t exception_ready(board *b, bool ignores_primask)
{
    const uint32_t number = exception_most_urgent(b);
    return number && group_of(b, priority(b, number)) < execution_priority(b, ignores_primask) ? number : 0;
}

/* Unicorn notices a change of mode only when the flags are written through this register. */
static void set_status(board *b, uint32_t xpsr)
{
    cpu_set(b, UC_ARM_REG_XPSR, xpsr);
    cpu_set(b, UC_ARM_REG_APSR_NZCV, xpsr);
}

static void spend_on_frame(board *b, bool has_fpu_state)
{
    cpu_spend(b, (b->set.is_m0 ? M0_CYCLES : M4_CYCLES) + (has_fpu_state ? FPU_CYCLES : 0) + b->wait_states);
    b->seen.fewest_cycles += b->set.is_m0 ? M0_CYCLES : M4_FEWEST_CYCLES;
    b->waiting.polls = 0;
    b->exceptions_changed = true;
    b->attention = 0;
    ++b->effects;
}

static void go_to(board *b, uint32_t address)
{
    cpu_set(b, UC_ARM_REG_PC, address | 1);
    b->block_start = b->block_end = address & ~1u; /* The frame's cycles include the pipeline's refill. */
}

void exception_enter(board *b, uint32_t number, uint32_t return_address)
{
    exception_state *e = &b->exceptions;
    const uint32_t control = cpu_get(b, UC_ARM_REG_CONTROL);
    const bool has_fpu_state = control & FPCA;
    const uint32_t frame_bytes = 4 * (has_fpu_state ? EXTENDED_WORDS : BASIC_WORDS);
    const uint32_t old_pointer = cpu_get(b, UC_ARM_REG_SP);
    const uint32_t pointer = (old_pointer - frame_bytes) & ~7u;
    const uint32_t vector_at = REG(b->system_control, SCB_VTOR) + 4 * number;
    const uint32_t *vector = (const uint32_t *)(void *)memory_at(b, vector_at, 4);
    uint32_t *frame = (uint32_t *)(void *)memory_at(b, pointer, frame_bytes);
    stack_check(b, old_pointer - pointer);
    if (!frame || pointer < b->set.memories[CORE_COUPLED_RAM].start) {
        cpu_stop(b, STOP_STACK_OVERFLOW, pointer);
    } else if (!vector || !(*vector & 1) || !memory_at(b, *vector - 1, 2)) {
        cpu_stop(b, STOP_NO_HANDLER, number);
    }
    if (b->seen.stop != STOP_NONE) {
        cpu_set(b, UC_ARM_REG_PC, return_address | 1);
        return;
    }

    for (size_t i = 0; i < COUNT(stacked); ++i) {
        frame[i] = cpu_get(b, stacked[i]);
    }
    frame[FRAME_PC] = return_address;
    frame[FRAME_XPSR] = cpu_get(b, UC_ARM_REG_XPSR) | (old_pointer & 4 ? WAS_REALIGNED : 0);
    if (has_fpu_state) {
        for (int i = 0; i < FRAME_FPSCR - FRAME_S0; ++i) {
            frame[FRAME_S0 + i] = cpu_get(b, UC_ARM_REG_S0 + i);
        }
        frame[FRAME_FPSCR] = cpu_get(b, UC_ARM_REG_FPSCR);
    }
    uint32_t code = EXC_RETURN | (has_fpu_state ? 0 : WITHOUT_FPU_STATE);
    if (e->depth == 0) {
        code |= TO_THREAD | (control & SPSEL ? TO_PROCESS_STACK : 0);
    }
    cpu_set(b, UC_ARM_REG_SP, pointer);
    cpu_set(b, UC_ARM_REG_LR, code);
    cpu_set(b, UC_ARM_REG_XPSR, XPSR_THUMB | number);
    cpu_set(b, UC_ARM_REG_CONTROL, control & UNPRIVILEGED);
    set_status(b, XPSR_THUMB | number);
    e->pending[number / 64] &= ~bit_of(number);
    e->active[e->depth++] = (uint8_t)number;
    spend_on_frame(b, has_fpu_state);
    go_to(b, *vector);
}

/* An SVC instruction. If its handler cannot run at once, that is a fault. */
void exception_call(board *b, uint32_t return_address)
{
    if (group_of(b, priority(b, SVCALL)) < execution_priority(b, false)) {
        exception_enter(b, SVCALL, return_address);
    } else {
        cpu_stop(b, STOP_MASKED_SVC, return_address);
    }
}

void exception_return(board *b, uint32_t code)
{
    exception_state *e = &b->exceptions;
    const bool has_fpu_state = !(code & WITHOUT_FPU_STATE);
    const uint32_t frame_bytes = 4 * (has_fpu_state ? EXTENDED_WORDS : BASIC_WORDS);
    const uint32_t pointer = cpu_get(b, code & TO_PROCESS_STACK ? UC_ARM_REG_PSP : UC_ARM_REG_SP);
    const uint32_t *frame = (const uint32_t *)(void *)memory_at(b, pointer, frame_bytes);
    const bool to_thread = code & TO_THREAD;
    if (!frame || e->depth == 0 || to_thread != (e->depth == 1) || !(frame[FRAME_XPSR] & XPSR_THUMB)) {
        cpu_stop(b, STOP_BAD_RETURN, code);
        return;
    }
    if ((code & ~1u) == b->step_return) {
        cpu_end_step(b); /* The step function is itself a handler. */
    }
    const uint32_t number = e->active[--e->depth];
    if (e->raised_lines[number] != 0) {
        exception_pend(b, number);
    }
    for (size_t i = 0; i < COUNT(stacked); ++i) {
        cpu_set(b, stacked[i], frame[i]);
    }
    if (has_fpu_state) {
        for (int i = 0; i < FRAME_FPSCR - FRAME_S0; ++i) {
            cpu_set(b, UC_ARM_REG_S0 + i, frame[FRAME_S0 + i]);
        }
        cpu_set(b, UC_ARM_REG_FPSCR, frame[FRAME_FPSCR]);
    }
    const uint32_t resumed = to_thread ? 0 : e->active[e->depth - 1];
    const uint32_t xpsr = (frame[FRAME_XPSR] & ~(uint32_t)(IPSR | WAS_REALIGNED)) | resumed;
    const uint32_t privilege = cpu_get(b, UC_ARM_REG_CONTROL) & UNPRIVILEGED;
    const uint32_t new_pointer = pointer + frame_bytes + (frame[FRAME_XPSR] & WAS_REALIGNED ? 4 : 0);
    /* CONTROL can be written only with privilege, and its choice of stack only in thread mode. */
    cpu_set(b, UC_ARM_REG_CONTROL, 0);
    cpu_set(b, UC_ARM_REG_XPSR, xpsr);
    cpu_set(b, UC_ARM_REG_CONTROL, privilege | (code & TO_PROCESS_STACK ? SPSEL : 0) | (has_fpu_state ? FPCA : 0));
    cpu_set(b, UC_ARM_REG_SP, new_pointer);
    set_status(b, xpsr);
    if (code & TO_PROCESS_STACK) {
        stack_switch_task(b, new_pointer);
    }
    spend_on_frame(b, has_fpu_state);
    go_to(b, frame[FRAME_PC]);
    b->has_event = true;
    probes_sample(b);
    if (to_thread && (REG(b->system_control, SCB_SCR) & SLEEPONEXIT)) {
        cpu_sleep(b);
    }
}
