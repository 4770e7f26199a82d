/* Running the processor. Time advances, and interrupts are taken, between blocks of instructions. */
#include "board.h"

/* Why Unicorn calls its interrupt hook. These are QEMU's EXCP_ numbers. */
enum { TRAP_SVC = 2, TRAP_FETCH = 3, TRAP_DATA = 4, TRAP_BREAKPOINT = 7, TRAP_RETURN = 8 };

enum { THUMB = 1, IT_STATE = 0x0600FC00, XPSR_THUMB = BIT(24) };
enum { YIELD = 0xBF10, WFE = 0xBF20, WIDE_HINT = 0x8000, HINT_KIND = 0xFF };

/* A taken branch refills the pipeline: in 1 to 3 cycles on the M4, and in 2 on the M0. */
enum { M4_REFILL = 3, M4_FASTEST_REFILL = 1, M0_REFILL = 2 };

/* A run returns after this many cycles of work or events, so that the user can interrupt it. */
enum { SLICE = 20000000 };

uint32_t cpu_get(board *b, int id)
{
    uint32_t value = 0;
    b->set.engine.reg_read(b->set.engine.handle, id, &value);
    return value;
}

void cpu_set(board *b, int id, uint32_t value)
{
    b->set.engine.reg_write(b->set.engine.handle, id, &value);
}

void cpu_spend(board *b, uint32_t cycles)
{
    b->seen.cycles += cycles;
    b->seen.now += cycles * b->seen.cycle_ticks;
}

/* Ends the run before the next block. The first cause is the one that is reported. */
void cpu_stop(board *b, uint32_t why, uint32_t address)
{
    if (b->seen.stop == STOP_NONE) {
        const uint32_t pc = cpu_get(b, UC_ARM_REG_PC);
        b->seen.stop = why;
        b->seen.stop_address = address;
        b->seen.stop_pc = pc >= b->block_start && pc < b->block_end ? pc : b->block_start;
    }
    b->attention = 0;
}

static void end_boot(board *b)
{
    if (b->seen.is_booting) {
        b->seen.is_booting = false;
        b->until = b->seen.now;
        b->attention = 0;
    }
}

/* The work before the first sleep is start-up, and not a step. */
static void note_burst(board *b)
{
    if (b->woke_at_cycle != 0 && !b->seen.is_asleep) {
        b->seen.burst_cycles = MAX(b->seen.burst_cycles, b->seen.cycles - b->woke_at_cycle);
    }
}

void cpu_sleep(board *b)
{
    note_burst(b);
    b->seen.is_asleep = true;
    b->exceptions_changed = true; /* One that PRIMASK holds back ends the sleep at once. */
    b->attention = 0;
    b->waiting.polls = 0;
    probes_sample(b);
    end_boot(b);
}

static ticks run_ends_at(const board *b)
{
    return b->line.is_listening ? MIN(b->until, b->line.quiet_at) : b->until;
}

static void halt(board *b, uint32_t address)
{
    b->pc = address;
    b->is_halting = true;
    b->attention = 0;
    b->set.engine.emu_stop(b->set.engine.handle);
}

/* Does what is due before the block at `address`. Returns whether that block is still the next to run. */
static bool attend(board *b, uint32_t address)
{
    if (b->is_halting) {
        return false;
    }
    if (b->stack_was_computed) {
        b->stack_was_computed = false;
        stack_check(b, 0);
    }
    run_due_events(b);
    if (b->seen.now >= b->next_sample) {
        probes_sample(b);
    }
    const uint32_t ready = b->exceptions_changed ? exception_ready(b, false) : 0;
    b->exceptions_changed = ready != 0;
    if (ready) {
        end_boot(b);
    }
    const bool must_halt = b->seen.stop != STOP_NONE || b->seen.is_asleep || b->seen.now >= run_ends_at(b);
    if (must_halt || ready) {
        b->attention = 0;
        /* Unicorn cannot be diverted inside an IT block, which ends within four instructions. */
        if (!b->set.is_m0 && (cpu_get(b, UC_ARM_REG_XPSR) & IT_STATE)) {
            return true;
        }
        if (must_halt) {
            halt(b, address);
        } else {
            exception_enter(b, ready, address);
        }
        return false;
    }
    b->attention = MIN(run_ends_at(b), b->next_due);
    if (b->seen.now >= b->waiting.next_look) {
        waiting_look(b, address);
    }
    b->attention = MIN(b->attention, MIN(b->waiting.next_look, b->next_sample));
    return true;
}

void cpu_end_step(board *b)
{
    b->seen.step_cycles = MAX(b->seen.step_cycles, b->seen.cycles - b->step_cycles_before);
    b->seen.step_instructions = MAX(b->seen.step_instructions, b->seen.instructions - b->step_instructions_before);
    b->step_return = 0;
}

static void pass_landmark(board *b, uint32_t address)
{
    if (address == b->set.main_address) {
        end_boot(b);
    }
    if (address == b->set.step_address && b->step_return == 0) {
        b->step_return = cpu_get(b, UC_ARM_REG_LR) & ~(uint32_t)THUMB;
        b->step_cycles_before = b->seen.cycles;
        b->step_instructions_before = b->seen.instructions;
    }
}

static void obey_flags(board *b, const block *code, uint32_t address)
{
    if (code->flags & LOWERS_STACK) {
        stack_check(b, code->stack_bytes);
    }
    if (code->flags & COMPUTES_STACK) {
        b->stack_was_computed = true;
        b->attention = 0;
    }
    if (code->flags & REPLACES_STACK) {
        b->stack_was_replaced = true;
    }
    if (code->flags & CHANGES_MASKS) {
        b->exceptions_changed = true;
        b->attention = 0;
    }
    if (code->flags & SENDS_EVENT) {
        b->has_event = true;
    }
    if (code->flags & IS_LANDMARK) {
        pass_landmark(b, address);
    }
    if (code->flags & NOT_ON_M0) {
        cpu_stop(b, STOP_UNDEFINED_INSTRUCTION, address);
    }
    if ((code->flags & USES_FPU) && !b->fpu_is_on) {
        cpu_stop(b, b->set.is_m0 ? STOP_UNDEFINED_INSTRUCTION : STOP_FPU_OFF, address);
    }
}

static void on_block(void *handle, uint64_t wide_address, uint32_t size, board *b)
{
    const uint32_t address = (uint32_t)wide_address;
    if (address == b->step_return) {
        cpu_end_step(b);
    }
    if (b->seen.now >= b->attention && !attend(b, address)) {
        return;
    }
    block outside_image;
    const uint32_t offset = address - b->set.memories[FLASH].start;
    const bool is_in_image = offset < b->set.image_bytes;
    block *code = is_in_image ? &b->set.blocks[offset / 2] : &outside_image;
    if (!is_in_image || code->size != size) {
        block_decode(code, memory_at(b, address, size), size, b->set.is_m0);
        if (address == b->set.main_address || address == b->set.step_address) {
            code->flags |= IS_LANDMARK;
        }
    }
    uint32_t cycles = code->cycles;
    b->seen.fewest_cycles += code->fewest_cycles;
    if (address != b->block_end) {
        cycles += b->set.is_m0 ? M0_REFILL : M4_REFILL;
        b->seen.fewest_cycles += b->set.is_m0 ? M0_REFILL : M4_FASTEST_REFILL;
    }
    if (b->wait_states != 0 && is_in_image) {
        cycles += flash_wait_cycles(b, code, address);
    }
    b->block_start = address;
    b->block_end = address + size;
    b->waiting.flags |= code->flags;
    if (code->flags & ~STORES) {
        obey_flags(b, code, address);
    }
    b->seen.instructions += code->instructions;
    cpu_spend(b, cycles);
}

static void on_trap(void *handle, uint32_t trap, board *b)
{
    const uint32_t pc = cpu_get(b, UC_ARM_REG_PC);
    if (trap == TRAP_SVC) {
        exception_call(b, pc);
    } else if (trap == TRAP_RETURN) {
        exception_return(b, pc | THUMB);
    } else if (trap == TRAP_DATA) {
        cpu_stop(b, STOP_UNALIGNED, pc);
    } else if (trap == TRAP_BREAKPOINT) {
        cpu_stop(b, STOP_BREAKPOINT, pc);
    } else {
        cpu_stop(b, trap == TRAP_FETCH ? STOP_BAD_JUMP : STOP_UNDEFINED_INSTRUCTION, pc);
    }
    if (b->seen.stop != STOP_NONE) {
        halt(b, cpu_get(b, UC_ARM_REG_PC));
    }
}

typedef struct {
    uint64_t address;
    uint32_t rights;
} page;

/* Unicorn writes slowly to a page that may hold code. So RAM counts as such only once code has run there. */
static bool on_new_page(void *handle, uint64_t address, int kind, page *result, board *b)
{
    const memory *ram = &b->set.memories[RAM];
    const memory *flash = &b->set.memories[FLASH];
    const bool is_ram = address - ram->start < ram->size;
    b->runs_from_ram = b->runs_from_ram || (is_ram && kind == UC_MEM_FETCH);
    const bool holds_code = is_ram ? b->runs_from_ram : address - flash->start < flash->size;
    *result = (page){address, holds_code ? UC_PROT_ALL : UC_PROT_READ | UC_PROT_WRITE};
    return holds_code || kind != UC_MEM_FETCH;
}

static bool on_bad_access(void *handle, int kind, uint64_t address, int size, int64_t value, board *b)
{
    const bool is_fetch = kind == UC_MEM_FETCH_PROT || kind == UC_MEM_FETCH_UNMAPPED;
    const bool is_write = kind == UC_MEM_WRITE_PROT || kind == UC_MEM_WRITE_UNMAPPED;
    cpu_stop(b, is_fetch ? STOP_BAD_JUMP : is_write ? STOP_BAD_WRITE : STOP_BAD_READ, (uint32_t)address);
    return false;
}

/* Returns whether the last block ended with this hint, in its 16-bit or its 32-bit form. */
static bool ended_with(board *b, uint32_t hint)
{
    const uint16_t *last = (const uint16_t *)(void *)memory_at(b, b->block_end - 2, 2);
    return last && b->pc == b->block_end && (*last == hint || *last == (WIDE_HINT | (hint & HINT_KIND) >> 4));
}

/* Executes until a hook halts the processor, or it sleeps or faults. */
static void execute(board *b)
{
    b->is_halting = false;
    b->attention = 0;
    const int error = b->set.engine.emu_start(b->set.engine.handle, b->pc | THUMB, 0, 0, 0);
    if (b->is_halting) {
        return;
    }
    b->pc = cpu_get(b, UC_ARM_REG_PC);
    if (error == UC_ERR_OK && b->pc == b->block_end) {
        cpu_sleep(b); /* Unicorn returns by itself after WFI. */
    } else if (error == UC_ERR_INSN_INVALID && ended_with(b, WFE)) {
        if (!b->has_event) {
            cpu_sleep(b);
        }
        b->has_event = false;
    } else if (error != UC_ERR_INSN_INVALID || !ended_with(b, YIELD)) {
        const bool is_undefined = error == UC_ERR_INSN_INVALID && (cpu_get(b, UC_ARM_REG_XPSR) & XPSR_THUMB);
        cpu_stop(b, is_undefined ? STOP_UNDEFINED_INSTRUCTION : STOP_BAD_JUMP, b->pc);
    }
}

/* Sleeps until the next event, or wakes. */
static void doze(board *b)
{
    run_due_events(b);
    if (b->exceptions_changed && exception_ready(b, true)) {
        b->seen.is_asleep = false;
        b->woke_at_cycle = b->seen.cycles;
        return;
    }
    b->exceptions_changed = false;
    const ticks wake_at = MIN(run_ends_at(b), b->next_due);
    if (wake_at > b->seen.now && b->seen.stop == STOP_NONE) {
        b->seen.asleep += wake_at - b->seen.now;
        b->seen.now = wake_at;
        run_due_events(b);
    }
}

/* Runs until this time, or until `seen.stop` is set. It may return sooner: call it again.
 * If `listens`, it also returns once the chip has sent something and the line has gone quiet. */
EXPORT void board_run(board *b, ticks until, int listens)
{
    const uint64_t last_cycle = b->seen.cycles + SLICE;
    b->line.is_listening = listens;
    ++b->effects; /* The rig may have changed an input. */
    b->until = until;
    for (uint32_t turn = 0; turn < SLICE && b->seen.cycles < last_cycle; ++turn) {
        if (b->seen.stop != STOP_NONE || b->seen.now >= run_ends_at(b)) {
            break;
        }
        if (b->seen.is_asleep) {
            doze(b);
        } else {
            b->until = MIN(until, b->seen.now + SLICE * b->seen.cycle_ticks);
            const bool was_booting = b->seen.is_booting;
            execute(b);
            b->until = was_booting && !b->seen.is_booting ? b->seen.now : until;
        }
    }
    /* Work that has yet to end counts too, or work that never ends would not. */
    note_burst(b);
    if (b->step_return != 0) {
        b->seen.step_cycles = MAX(b->seen.step_cycles, b->seen.cycles - b->step_cycles_before);
    }
    probes_sample(b);
}

/* Resets the processor and every peripheral. RAM keeps its content. */
EXPORT void board_reset(board *b, int cause)
{
    const uint32_t *vectors = (const uint32_t *)(void *)b->set.memories[FLASH].bytes;
    b->reset_cause = (reset_cause)cause;
    b->seen.cycle_ticks = TICKS_PER_S / b->set.reset_clock_hz;
    for (int bus = 0; bus < 2; ++bus) {
        b->bus_ticks[bus] = b->timer_ticks[bus] = b->seen.cycle_ticks;
    }
    b->wait_states = b->flash_options = b->step_return = 0;
    b->woke_at_cycle = 0;
    b->fpu_is_on = b->has_event = false;
    b->seen.is_asleep = false;
    b->seen.is_booting = true;
    b->seen.stop = STOP_NONE;
    b->next_due = 0;
    b->task = NULL;
    b->main_stack = (stack){b->set.stack_limit, vectors[0]};
    for (uint32_t i = 0; i < b->peripheral_count; ++i) {
        peripheral_reset(&b->peripherals[i]);
    }
    memset(&b->exceptions, 0, sizeof b->exceptions);
    b->exceptions.enabled[0] = BIT(FIRST_INTERRUPT) - 1;

    /* Only a handler may regain privilege, and only a thread may choose its stack. */
    cpu_set(b, UC_ARM_REG_XPSR, XPSR_THUMB | HARD_FAULT);
    cpu_set(b, UC_ARM_REG_CONTROL, 0);
    cpu_set(b, UC_ARM_REG_XPSR, XPSR_THUMB);
    cpu_set(b, UC_ARM_REG_CONTROL, 0);
    cpu_set(b, UC_ARM_REG_PRIMASK, 0);
    if (!b->set.is_m0) {
        cpu_set(b, UC_ARM_REG_BASEPRI, 0);
        cpu_set(b, UC_ARM_REG_FAULTMASK, 0);
    }
    cpu_set(b, UC_ARM_REG_APSR_NZCV, 0);
    cpu_set(b, UC_ARM_REG_SP, vectors[0]);
    cpu_set(b, UC_ARM_REG_LR, UINT32_MAX);
    b->pc = b->block_start = b->block_end = vectors[RESET] & ~(uint32_t)THUMB;
    probes_sample(b);
}

/* Goes on after a fault, in the firmware's HardFault handler. A fault in that handler locks the processor up. */
EXPORT void board_take_fault(board *b)
{
    const uint32_t faulted_at = (uint32_t)b->seen.stop_pc;
    const exception_state *e = &b->exceptions;
    b->seen.stop = STOP_NONE;
    if (e->depth > 0 && e->active[e->depth - 1] == HARD_FAULT) {
        cpu_stop(b, STOP_LOCKUP, faulted_at);
        return;
    }
    exception_enter(b, HARD_FAULT, faulted_at);
    b->pc = cpu_get(b, UC_ARM_REG_PC);
    if (b->seen.stop != STOP_NONE) {
        b->seen.stop = STOP_LOCKUP;
    }
}

/* Makes the processor go on at this address, as a debugger could. */
EXPORT void board_jump(board *b, uint32_t address)
{
    b->pc = address & ~(uint32_t)THUMB;
    b->seen.is_asleep = false;
}

EXPORT size_t board_size(void)
{
    return sizeof(board);
}

/* Unicorn writes slowly to any page that this hook covers, so it must leave the RAM out. */
static bool watch_accesses(board *b, uint64_t first, uint64_t last)
{
    const engine *e = &b->set.engine;
    size_t hook;
    return e->hook_add(e->handle, &hook, UC_HOOK_MEM_INVALID, (void *)on_bad_access, b, first, last) == UC_ERR_OK;
}

/* Connects a zeroed board, whose settings have been filled in, to Unicorn. Returns whether that worked. */
EXPORT int board_attach(board *b)
{
    const engine *e = &b->set.engine;
    const memory *ram = &b->set.memories[RAM];
    size_t hook;
    b->line.arrives_at = b->line.quiet_at = NEVER;
    /* A range that ends before it begins stands for all addresses. */
    return e->hook_add(e->handle, &hook, UC_HOOK_BLOCK, (void *)on_block, b, 1, 0) == UC_ERR_OK
        && e->hook_add(e->handle, &hook, UC_HOOK_INTR, (void *)on_trap, b, 1, 0) == UC_ERR_OK
        && e->hook_add(e->handle, &hook, UC_HOOK_TLB_FILL, (void *)on_new_page, b, 1, 0) == UC_ERR_OK
        && watch_accesses(b, 0, ram->start - 1) && watch_accesses(b, ram->start + ram->size, UINT32_MAX)
        && bus_attach(b);
}
