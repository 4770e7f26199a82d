/* The device's turn on a serial line: when to listen, when to reply, and how to know its own echo. */
#ifndef LINE_H
#define LINE_H

#include <stdbool.h>
#include <stdint.h>

/* The serial port's interrupt handler. It queues what has come, so that no byte is lost during a step. */
void line_interrupt(void);

/* Whether a frame has begun, of which line_poll does not know. The rest of it can wait for the time that that gives. */
bool line_needs_poll(void);

/* Deals with at most one queue of bytes, so that no traffic can keep the caller from its timers, and sends a reply
 * that is due. Returns how many ticks may pass before the next call, unless line_needs_poll. */
uint32_t line_poll(void);

#endif
