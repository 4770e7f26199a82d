/* The law behind its registers: the handshake, reset, the step timer and the watchdog. */
#ifndef DEVICE_H
#define DEVICE_H

#include <stdint.h>

/* Gives every register its power-up value. The outputs are safe until the first inputs come. */
void device_start(void);

/* Records why the device has started: a RESET_ cause (registers.h), and the exception number of a fault. */
void device_note_reset(uint16_t cause, uint16_t exception);

/* Runs the watchdog and the step timer. Call it whatever the line is doing, and at least once a minute.
 * Returns how many ticks may pass before the next call, if nothing is written. It is 0 after a step. */
uint32_t device_poll(void);

/* Where a range of registers is kept, or NULL if not all of it may be used so. */
const uint16_t *device_readable(uint16_t address, uint16_t count);
uint16_t *device_writable(uint16_t address, uint16_t count);

/* Acts on a write, once all of it is in place. */
void device_written(uint16_t address, uint16_t count);

#endif
