/* What matiec's output expects of a runtime: memory for located variables, a clock, and a caller. */
#include "iec_std_lib.h"
#include "plc.h"

#define __LOCATED_VAR(type, name, area, size, index) type *name = (type *)&plc_memory[index];
#include "LOCATED_VARIABLES.h"

/* Only the standard timers read the clock, and our programs use none. */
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

void plc_scan(void)
{
    static unsigned long tick;
    config_run__(tick++);
}
