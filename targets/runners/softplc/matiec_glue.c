/* What matiec's output expects of a runtime: memory for located variables, a clock, and a caller. */
#include "iec_std_lib.h"
#include "plc.h"

#define __LOCATED_VAR(type, name, area, size, index) type *name = (type *)&plc_memory[index];
#include "LOCATED_VARIABLES.h"

/* The standard timers read this. */
TIME __CURRENT_TIME;
BOOL __DEBUG;

extern unsigned long long common_ticktime__;
void config_init__(void);
void config_run__(unsigned long tick);

uint64_t plc_start(void)
{
    config_init__();
    return common_ticktime__ / 1000;
}

void plc_scan(int64_t now_us)
{
    static unsigned long tick;
    __CURRENT_TIME.tv_sec = now_us / 1000000;
    __CURRENT_TIME.tv_nsec = now_us % 1000000 * 1000;
    config_run__(tick++);
}
