/* An emulated Cortex-M board in virtual time. Unicorn executes the instructions; all else is here.
 *
 * This is freestanding C: it calls no library and no operating system, and Python supplies all of its memory.
 * The names of registers and bits are those of Arm's and the vendors' reference manuals.
 */
#ifndef BOARD_H
#define BOARD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "constants.h" /* Written by library.py: Unicorn's own constants, TICKS_PER_S and the STOP_ codes. */

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

#define BIT(position) (UINT32_C(1) << (position))
#define FIELD(word, low, width) (((word) >> (low)) & (BIT(width) - 1))
#define COUNT(array) (sizeof(array) / sizeof *(array))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

/* Board time, in ticks of 1 / TICKS_PER_S. */
typedef uint64_t ticks;
#define NEVER UINT64_MAX
#define MICROSECOND (TICKS_PER_S / 1000000)

/* What a probe reads on a pin that nothing drives. */
#define UNDRIVEN __builtin_nan("")

typedef struct board board;
typedef struct peripheral peripheral;

/* ---- Peripherals ---- */

/* `count` registers from `offset` on. Setting one of the `refused` bits asks for something that is not modelled. */
typedef struct {
    uint32_t offset, count, reset, refused;
} register_row;

/* One kind of peripheral. Any function may be missing: its registers then only remember what is written. */
typedef struct {
    const register_row *registers; /* Ends with a count of 0. */
    void (*reset)(peripheral *);
    uint32_t (*read)(peripheral *, uint32_t offset);
    void (*write)(peripheral *, uint32_t offset, uint32_t value);
    void (*advance)(peripheral *); /* Catch up with the board's time, and schedule the next event. */
    double (*level)(peripheral *, uint32_t channel);
    void (*drive)(peripheral *, uint32_t channel); /* The rig has changed `inputs[channel]`. */
    ticks (*character_time)(peripheral *);         /* Of a UART. It is 0 while the receiver is off. */
    void (*receive)(peripheral *, uint8_t byte);
} peripheral_type;

enum { PAGE_WORDS = 1024, MOST_LINES = 8, MOST_CHANNELS = 32, STATE_WORDS = 48, NO_INTERRUPT = -1 };

/* Where a peripheral is in its chip. Python fills this in. */
typedef struct {
    uint32_t base, size;
    uint32_t gate_offset, gate_bit; /* Its clock's enable bit in the RCC. An offset of 0 means that it has none. */
    int32_t interrupts[MOST_LINES];
} placement;

struct peripheral {
    board *board;
    const peripheral_type *type;
    placement at;
    ticks due;
    bool is_timed;
    bool lines[MOST_LINES];
    uint32_t inputs[MOST_CHANNELS]; /* What the rig applies to its pins. A reset leaves these alone. */
    uint32_t wired_inputs, used_inputs; /* A bit for each that the rig drives, and that an ADC has converted. */
    uint64_t state[STATE_WORDS];
    uint32_t words[PAGE_WORDS];
    uint8_t rows[PAGE_WORDS]; /* For each word, 1 + its row in `type->registers`, or 0 if it is not modelled. */
};

#define REG(p, offset) ((p)->words[(offset) / 4])

/* Declares `state_of(p)`, which gives a peripheral's private state. A reset zeroes that. */
#define PRIVATE_STATE(type)                                                    \
    typedef char state_fits[sizeof(type) <= STATE_WORDS * 8 ? 1 : -1];         \
    static type *state_of(peripheral *p) { return (type *)(void *)p->state; }

/* ---- The processor ---- */

/* The functions of Unicorn's library that we call. */
typedef struct {
    void *handle;
    int (*reg_read)(void *, int, void *);
    int (*reg_write)(void *, int, const void *);
    int (*emu_start)(void *, uint64_t, uint64_t, uint64_t, size_t);
    int (*emu_stop)(void *);
    int (*hook_add)(void *, size_t *, int, void *, void *, uint64_t, uint64_t, ...);
    int (*mmio_map)(void *, uint64_t, uint64_t, void *, void *, void *, void *);
} engine;

typedef struct {
    uint8_t *bytes;
    uint32_t start, size;
} memory;

enum { FLASH, RAM, CORE_COUPLED_RAM, MEMORIES };

enum block_flag {
    STORES = 1,
    USES_FPU = 2,
    LOWERS_STACK = 4,
    CHANGES_MASKS = 8,
    SENDS_EVENT = 16,
    NOT_ON_M0 = 32,
    IS_LANDMARK = 64, /* The first block of `main` or of the step function. */
    COMPUTES_STACK = 128, /* It sets the stack pointer from a register, as for an array of variable length. */
    REPLACES_STACK = 256,
};

/* A run of instructions with one entry and one exit. */
typedef struct {
    uint16_t size, instructions;
    uint16_t cycles, fewest_cycles; /* The slow and the fast end of Arm's tables. */
    uint16_t literal_loads, flags;
    uint32_t stack_bytes; /* How far it takes the stack pointer down. */
    uint64_t evicted_at;  /* The count of cache fills at which it has left the flash's instruction cache. */
} block;

/* What Python chooses. An address of 0 means none. */
typedef struct {
    engine engine;
    memory memories[MEMORIES];
    block *blocks; /* One for each half-word of the image. */
    uint8_t *ram_copy;
    uint32_t image_bytes, is_m0, reset_clock_hz, crystal_hz;
    uint32_t main_address, step_address, stack_limit, current_task_address;
    uint32_t skips_polling, line_echoes;
} settings;

/* What Python reads. */
typedef struct {
    uint64_t now, asleep, cycles, fewest_cycles, instructions;
    uint64_t step_cycles, step_instructions, burst_cycles; /* The longest since Python cleared them. */
    uint64_t stack_peak, has_unwatched_stack, cycle_ticks, is_booting, is_asleep;
    uint64_t stop, stop_pc, stop_address, gated_address;
    uint64_t last_byte_at, overruns;
} observations;

enum { RESET = 1, NMI, HARD_FAULT, SVCALL = 11, PENDSV = 14, SYSTICK, FIRST_INTERRUPT, EXCEPTIONS = 128 };

typedef struct {
    uint64_t pending[2], enabled[2];
    uint8_t raised_lines[EXCEPTIONS];
    uint8_t active[EXCEPTIONS]; /* The handlers that have begun and not ended, the innermost last. */
    uint32_t depth;
} exception_state;

enum { CORE_REGISTERS = 16 };

typedef struct {
    ticks next_look, lap_started;
    uint64_t effects, cycles, fewest_cycles, instructions;
    uint32_t pause_cycles, blocks_left, address, flags;
    bool has_ram_copy;
    uint32_t registers[CORE_REGISTERS];
    uint64_t polls;
    ticks polling_since;
} waiting_state;

typedef struct {
    uint32_t limit, top;
} stack;

enum { MOST_TASKS = 64, MOST_PERIPHERALS = 64, MOST_PROBES = 256, LINE_BYTES = 4096 };

typedef struct {
    peripheral *uart;
    uint8_t to_chip[LINE_BYTES], from_chip[LINE_BYTES];
    uint32_t to_chip_head, to_chip_tail, from_chip_count;
    ticks arrives_at, quiet_at;
    bool is_listening;
} serial_line;

/* An output that the rig watches: a channel of a peripheral, or else a variable. */
typedef struct {
    peripheral *source;
    const uint8_t *variable;
    uint32_t channel; /* For a variable: its format, as a letter of Python's struct module. */
    double level, first_level, excess_area;
    ticks since, sampled_at;
} probe;

/* A range of addresses whose accesses Unicorn hands to us. */
typedef struct {
    board *board;
    uint32_t start;
} window;

enum { WINDOWS = 4 };

typedef enum { BY_POWER, BY_PIN, BY_SOFTWARE, BY_WATCHDOG } reset_cause;

struct board {
    settings set;
    observations seen;

    ticks attention; /* The time at which the next block must do more than count its cycles. */
    ticks until, next_due;
    uint64_t effects; /* Counts all that makes one lap of a loop differ from the last, but for RAM and registers. */
    uint32_t pc, block_start, block_end;
    bool is_halting, has_event, fpu_is_on, runs_from_ram, exceptions_changed;

    ticks bus_ticks[2], timer_ticks[2]; /* One cycle of APB1 and APB2, and of their timers. */
    uint32_t wait_states, flash_options;
    uint64_t cache_fills;

    uint32_t step_return;
    uint64_t step_cycles_before, step_instructions_before, woke_at_cycle;

    exception_state exceptions;
    waiting_state waiting;
    stack main_stack, tasks[MOST_TASKS], *task;
    bool stack_was_computed, stack_was_replaced;
    reset_cause reset_cause;
    uint32_t reset_flags; /* The chip's record of why it was reset, which survives a reset. */

    window windows[WINDOWS];
    serial_line line;
    probe probes[MOST_PROBES];
    uint32_t probe_count;
    ticks next_sample;

    peripheral *system_control, *clock_control, *adc_common, *timed[MOST_PERIPHERALS];
    uint32_t peripheral_count, timed_count;
    peripheral peripherals[MOST_PERIPHERALS];
};

#define NOW(p) ((p)->board->seen.now)

/* Registers of the system control space that the processor itself obeys. */
enum { NVIC_IPR = 0x400, SCB_VTOR = 0xD08, SCB_AIRCR = 0xD0C, SCB_SCR = 0xD10, SCB_SHPR = 0xD18 };
enum { SLEEPONEXIT = BIT(1) };

/* Bits of `flash_options`, as in the STM32F4's FLASH_ACR. */
enum { PREFETCH = BIT(8), INSTRUCTION_CACHE = BIT(9), DATA_CACHE = BIT(10) };

/* freestanding.c */
void *memset(void *target, int byte, size_t size);
void *memcpy(void *target, const void *source, size_t size);

/* cpu.c */
uint32_t cpu_get(board *, int id);
void cpu_set(board *, int id, uint32_t value);
void cpu_spend(board *, uint32_t cycles);
void cpu_sleep(board *);
void cpu_end_step(board *);
void cpu_stop(board *, uint32_t why, uint32_t address);

/* cycles.c */
void block_decode(block *, const uint8_t *code, uint32_t size, bool is_m0);
uint32_t flash_wait_cycles(board *, block *, uint32_t address);

/* exceptions.c */
void exception_pend(board *, uint32_t number);
void exception_unpend(board *, uint32_t number);
uint32_t exception_most_urgent(board *);
uint32_t exception_ready(board *, bool ignores_primask);
void exception_enter(board *, uint32_t number, uint32_t return_address);
void exception_call(board *, uint32_t return_address);
void exception_return(board *, uint32_t code);
void interrupt_line(peripheral *, uint32_t line, bool is_raised);

/* stack.c */
void stack_check(board *, uint32_t bytes_lower);
void stack_switch_task(board *, uint32_t pointer);

/* waiting.c */
void waiting_look(board *, uint32_t address);
void waiting_note_poll(board *, bool found_nothing);

/* bus.c */
uint8_t *memory_at(board *, uint32_t address, uint32_t size);
bool bus_attach(board *);
uint32_t bus_read(board *, uint32_t address, uint32_t size);
void bus_write(board *, uint32_t address, uint32_t size, uint32_t value);
peripheral *peripheral_at(board *, uint32_t address);
void peripheral_reset(peripheral *);
void peripherals_advance(board *);
void schedule(peripheral *, ticks due);
void run_due_events(board *);

/* line.c */
void line_deliver(board *);
void line_transmitted(peripheral *uart, uint8_t byte);

/* probes.c */
void probes_sample(board *);

#endif
