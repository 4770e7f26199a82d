/* Start-up, the main loop and fault handling for any Cortex-M. */
#include "board.h"
#include "device.h"
#include "line.h"
#include "registers.h"
#include "settings.h"

#define NVIC_ISER ((volatile uint32_t *)0xE000E100u)
#define SCB_AIRCR BOARD_REGISTER(0xE000ED0Cu)
#define AIRCR_RESET_CHIP 0x05FA0004u

/* Exception numbers. An interrupt's is its position in the chip's list, plus 16. */
enum { RESET = 1, NMI = 2, HARD_FAULT = 3, FIRST_INTERRUPT = 16 };
#define LAST_EXCEPTION (SERIAL_EXCEPTION > ALARM_EXCEPTION ? SERIAL_EXCEPTION : ALARM_EXCEPTION)

/* A shorter wait is spent awake, and a longer one is cut so that the hardware watchdog is fed. */
#define SHORTEST_SLEEP_TICKS (100u * TICKS_PER_US)
#define LONGEST_SLEEP_TICKS (1000000u * TICKS_PER_US)

/* "FALT" in ASCII. RAM is random at power-up, so this tells a fault's record from none. */
#define FAULT_MARK 0x46414C54u

extern uint32_t data_image[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];

void reset(void);
void restart_after_fault(uint32_t exception);

/* The start-up code leaves this alone, so it outlasts a reset. */
__attribute__((section(".noinit"))) static volatile struct {
    uint32_t mark;
    uint32_t exception;
} last_fault;

static volatile bool alarm_has_rung;

static void enable_interrupt(uint32_t exception)
{
    if (exception >= FIRST_INTERRUPT) {
        NVIC_ISER[(exception - FIRST_INTERRUPT) / 32] = 1u << (exception - FIRST_INTERRUPT) % 32;
    }
}

static void ring_alarm(void)
{
    board_stop_alarm();
    alarm_has_rung = true;
}

/* With interrupts masked, none can come between the test and the sleep. One still ends the sleep. */
static void sleep_for(uint32_t ticks)
{
    __asm__ volatile("cpsid i" ::: "memory");
    alarm_has_rung = false;
    board_set_alarm(ticks < LONGEST_SLEEP_TICKS ? ticks : LONGEST_SLEEP_TICKS);
    while (!alarm_has_rung && !line_needs_poll()) {
        __asm__ volatile("wfi\n cpsie i\n isb\n cpsid i" ::: "memory");
    }
    /* If a byte ended the sleep, the alarm would otherwise ring in the middle of a step. */
    board_stop_alarm();
    __asm__ volatile("cpsie i" ::: "memory");
}

static void serve(void)
{
    for (;;) {
        /* Only here, so that a hang anywhere else resets the chip. */
        board_feed_watchdog();
        const uint32_t line_ticks = line_poll();
        const uint32_t device_ticks = device_poll();
        const uint32_t idle_ticks = line_ticks < device_ticks ? line_ticks : device_ticks;
        if (idle_ticks >= SHORTEST_SLEEP_TICKS) {
            sleep_for(idle_ticks);
        }
    }
}

static void note_reset(void)
{
    const uint16_t cause = board_take_reset_cause();
    if (last_fault.mark == FAULT_MARK) {
        device_note_reset(RESET_FAULT, (uint16_t)last_fault.exception);
    } else {
        device_note_reset(cause, 0);
    }
    last_fault.mark = 0;
}

void reset(void)
{
    /* Volatile, or the compiler would call a memcpy and a memset that are not linked. */
    const uint32_t *source = data_image;
    for (volatile uint32_t *word = data_start; word != data_end; ++word) {
        *word = *source++;
    }
    for (volatile uint32_t *word = bss_start; word != bss_end; ++word) {
        *word = 0;
    }
    board_start();
    device_start();
    note_reset();
    enable_interrupt(SERIAL_EXCEPTION);
    enable_interrupt(ALARM_EXCEPTION);
    serve();
}

/* The chip comes back with its outputs at their safe values. */
__attribute__((used)) void restart_after_fault(uint32_t exception)
{
    last_fault.exception = exception;
    last_fault.mark = FAULT_MARK;
    __asm__ volatile("dsb" ::: "memory");
    SCB_AIRCR = AIRCR_RESET_CHIP;
    __asm__ volatile("dsb" ::: "memory");
    for (;;) {
    }
}

/* The fault may be an overflow of the stack, so the handler starts on an empty one. */
__attribute__((naked)) static void fault(void)
{
    __asm__ volatile("ldr r0, =stack_top\n"
                     "mov sp, r0\n"
                     "mrs r0, ipsr\n"
                     "bl restart_after_fault\n"
                     ".ltorg");
}

/* Every other fault becomes a hard fault, and so does an exception whose vector is empty. */
__attribute__((section(".vectors"), used)) static const union {
    uint32_t *stack;
    void (*handler)(void);
} vectors[LAST_EXCEPTION + 1] = {
    [0] = {.stack = stack_top},
    [RESET] = {.handler = reset},
    [NMI] = {.handler = fault},
    [HARD_FAULT] = {.handler = fault},
    [SERIAL_EXCEPTION] = {.handler = line_interrupt},
    [ALARM_EXCEPTION] = {.handler = ring_alarm},
};
