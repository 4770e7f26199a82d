/* nRF51822 at 16 MHz. UART0 on P0.24 and P0.25 is a micro:bit v1's USB serial port. TIMER0 is clock and alarm. */
#include "board.h"

#include "registers.h"
#include "settings.h"

#define TX_PIN 24u
#define RX_PIN 25u

#define CLOCK_TASKS_HFCLKSTART BOARD_REGISTER(0x40000000u)
#define POWER_RESETREAS BOARD_REGISTER(0x40000400u)
#define GPIO_OUTSET BOARD_REGISTER(0x50000508u)
#define GPIO_OUTCLR BOARD_REGISTER(0x5000050Cu)
#define GPIO_PIN_CNF(pin) BOARD_REGISTER(0x50000700u + 4 * (pin))
#define UART0_TASKS_STARTRX BOARD_REGISTER(0x40002000u)
#define UART0_TASKS_STARTTX BOARD_REGISTER(0x40002008u)
#define UART0_EVENTS_RXDRDY BOARD_REGISTER(0x40002108u)
#define UART0_EVENTS_TXDRDY BOARD_REGISTER(0x4000211Cu)
#define UART0_INTENSET BOARD_REGISTER(0x40002304u)
#define UART0_ENABLE BOARD_REGISTER(0x40002500u)
#define UART0_PSELTXD BOARD_REGISTER(0x4000250Cu)
#define UART0_PSELRXD BOARD_REGISTER(0x40002514u)
#define UART0_RXD BOARD_REGISTER(0x40002518u)
#define UART0_TXD BOARD_REGISTER(0x4000251Cu)
#define UART0_BAUDRATE BOARD_REGISTER(0x40002524u)
#define UART0_CONFIG BOARD_REGISTER(0x4000256Cu)
#define TIMER0_TASKS_START BOARD_REGISTER(0x40008000u)
#define TIMER0_TASKS_CAPTURE0 BOARD_REGISTER(0x40008040u)
#define TIMER0_EVENTS_COMPARE1 BOARD_REGISTER(0x40008144u)
#define TIMER0_INTENSET BOARD_REGISTER(0x40008304u)
#define TIMER0_INTENCLR BOARD_REGISTER(0x40008308u)
#define TIMER0_BITMODE BOARD_REGISTER(0x40008508u)
#define TIMER0_PRESCALER BOARD_REGISTER(0x40008510u)
#define TIMER0_CC0 BOARD_REGISTER(0x40008540u)
#define TIMER0_CC1 BOARD_REGISTER(0x40008544u)
#define WDT_TASKS_START BOARD_REGISTER(0x40010000u)
#define WDT_CRV BOARD_REGISTER(0x40010504u)
#define WDT_RR0 BOARD_REGISTER(0x40010600u)

#define POWER_RESETREAS_DOG (1u << 1)
#define POWER_RESETREAS_LOCKUP (1u << 3)
#define UART0_INTENSET_RXDRDY (1u << 2)
#define TIMER0_INTENSET_COMPARE1 (1u << 17)
#define TIMER0_INTENCLR_COMPARE1 (1u << 17)

#define PIN_OUTPUT 0x3u
#define PIN_INPUT_PULLED_UP 0xCu
#define UART_ENABLED 4u
#define UART_EVEN_PARITY 0xEu
/* The rate as a fraction of the 16 MHz clock, in 32 bits, of which the top 20 count. */
#define UART_RATE ((uint32_t)(((uint64_t)LINE_BAUD << 32) / 16000000u + 0x800u) & 0xFFFFF000u)
#define STOP_BIT_TICKS (1000000u * TICKS_PER_US / LINE_BAUD)
#define TIMER_32_BITS 3u
#define WDT_HZ 32768u
#define WDT_RELOAD 0x6E524635u

void board_start(void)
{
    /* As it comes out of reset, it counts while the processor sleeps and is fed through RR0. */
    WDT_CRV = BOARD_WATCHDOG_S * WDT_HZ - 1;
    WDT_TASKS_START = 1;

    /* The RC oscillator is too loose for a UART. The chip changes to the crystal once that is steady. */
    CLOCK_TASKS_HFCLKSTART = 1;

    GPIO_OUTSET = 1u << TX_PIN;
    GPIO_PIN_CNF(TX_PIN) = PIN_OUTPUT;
    GPIO_PIN_CNF(RX_PIN) = PIN_INPUT_PULLED_UP;
    if (HAS_DIRECTION_PIN) {
        GPIO_OUTCLR = 1u << DIRECTION_PIN;
        GPIO_PIN_CNF(DIRECTION_PIN) = PIN_OUTPUT;
    }

    UART0_PSELTXD = TX_PIN;
    UART0_PSELRXD = RX_PIN;
    UART0_BAUDRATE = UART_RATE;
    UART0_CONFIG = LINE_HAS_PARITY ? UART_EVEN_PARITY : 0;
    UART0_ENABLE = UART_ENABLED;
    UART0_INTENSET = UART0_INTENSET_RXDRDY;
    UART0_TASKS_STARTRX = 1;
    UART0_TASKS_STARTTX = 1;

    /* Of the three timers, only this one has 32 bits. */
    TIMER0_BITMODE = TIMER_32_BITS;
    TIMER0_PRESCALER = 0;
    TIMER0_TASKS_START = 1;
}

uint16_t board_take_reset_cause(void)
{
    const uint32_t reasons = POWER_RESETREAS;
    POWER_RESETREAS = reasons; /* Writing a one clears a bit. */
    if (reasons & POWER_RESETREAS_DOG) {
        return RESET_WATCHDOG;
    }
    if (reasons & POWER_RESETREAS_LOCKUP) {
        return RESET_FAULT;
    }
    return reasons != 0 ? RESET_EXTERNAL : RESET_POWER_UP;
}

void board_feed_watchdog(void)
{
    WDT_RR0 = WDT_RELOAD;
}

int board_receive(void)
{
    if (!UART0_EVENTS_RXDRDY) {
        return -1;
    }
    /* Cleared first, since reading RXD raises the event again if another byte waits. */
    UART0_EVENTS_RXDRDY = 0;
    return (int)(UART0_RXD & 0xFF);
}

void board_send(const uint8_t *bytes, uint32_t count)
{
    if (HAS_DIRECTION_PIN) {
        GPIO_OUTSET = 1u << DIRECTION_PIN;
    }
    for (uint32_t i = 0; i < count; ++i) {
        UART0_EVENTS_TXDRDY = 0;
        UART0_TXD = bytes[i];
        while (!UART0_EVENTS_TXDRDY) {
        }
    }
    if (HAS_DIRECTION_PIN) {
        /* The chip has no event for the end of the stop bit, so one more bit's time is allowed for it. */
        const uint32_t sent_at = board_ticks();
        while (board_ticks() - sent_at < STOP_BIT_TICKS) {
        }
        GPIO_OUTCLR = 1u << DIRECTION_PIN;
    }
}

uint32_t board_ticks(void)
{
    TIMER0_TASKS_CAPTURE0 = 1;
    return TIMER0_CC0;
}

void board_set_alarm(uint32_t ticks)
{
    TIMER0_CC1 = board_ticks() + ticks;
    TIMER0_EVENTS_COMPARE1 = 0;
    TIMER0_INTENSET = TIMER0_INTENSET_COMPARE1;
}

void board_stop_alarm(void)
{
    TIMER0_INTENCLR = TIMER0_INTENCLR_COMPARE1;
    (void)TIMER0_INTENCLR; /* The write must have arrived, or the interrupt would come again. */
}
