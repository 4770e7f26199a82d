/* What a chip provides: a serial port as settings.h describes it, a clock with an alarm, and a hardware watchdog. */
#ifndef BOARD_H
#define BOARD_H

#include <stdint.h>

#define BOARD_REGISTER(address) (*(volatile uint32_t *)(uintptr_t)(address))

/* The hardware watchdog resets the chip after about this long unfed. No step may take half as long. */
#define BOARD_WATCHDOG_S 4u

/* Starts the hardware, and the watchdog first. From then on the serial port interrupts for each byte. */
void board_start(void);

/* Why the chip has started, as a RESET_ cause (registers.h). Call it once: it clears the chip's record. */
uint16_t board_take_reset_cause(void);

void board_feed_watchdog(void);

/* The next byte, or -1 if none has come. Never waits. */
int board_receive(void);

/* Sends a frame. Returns once its last bit has left, and an RS-485 transceiver is back to receiving. */
void board_send(const uint8_t *bytes, uint32_t count);

/* A free-running 32-bit count, TICKS_PER_US (registers.h) to the microsecond. */
uint32_t board_ticks(void);

/* Raises the alarm's interrupt after this many ticks: at least 100 us of them, and at most a second. */
void board_set_alarm(uint32_t ticks);
void board_stop_alarm(void);

#endif
