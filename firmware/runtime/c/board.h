/* What a chip provides: a serial port at 115200 baud, 8N1, and a clock. */
#ifndef BOARD_H
#define BOARD_H

#include <stdint.h>

#define BOARD_BAUD 115200
#define BOARD_REGISTER(address) (*(volatile uint32_t *)(uintptr_t)(address))

void board_start(void);

/* The next byte, or -1 if none has come. Never waits. */
int board_receive(void);

void board_send(uint8_t byte);

/* A free-running 32-bit count, TICKS_PER_US (registers.h) to the microsecond. */
uint32_t board_ticks(void);

#endif
