/* The law behind its registers: the handshake, reset, the step timer and the watchdog. */
#ifndef DEVICE_H
#define DEVICE_H

#include <stdint.h>

void device_start(void);

/* Call whenever there is nothing else to do, and at least once a minute. */
void device_poll(void);

/* Where a range of registers is kept, or NULL if not all of it may be used so. */
const uint16_t *device_readable(uint16_t address, uint16_t count);
uint16_t *device_writable(uint16_t address, uint16_t count);

/* Acts on a write, once all of it is in place. */
void device_written(uint16_t address, uint16_t count);

#endif
