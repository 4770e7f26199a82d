/* A compiled PLC program, whichever compiler made it. */
#ifndef PLC_H
#define PLC_H

#include <stdint.h>

/* %MD0 and up. */
extern uint32_t plc_memory[];

/* Returns the task's interval in microseconds. */
uint64_t plc_start(void);

/* `now_us` is the PLC's clock, which the standard timers read. */
void plc_scan(int64_t now_us);

#endif
