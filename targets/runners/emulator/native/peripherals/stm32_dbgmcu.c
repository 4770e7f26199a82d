/* The chip's identity and its debug settings, which do nothing without a debugger: RM0090, 38.6 and 38.16. */
#include "stm32.h"

enum { IDCODE = 0x00, CR = 0x04, APB1_FZ = 0x08 };

static const register_row registers[] = {{IDCODE, 1, 0x10076413}, {CR, 1}, {APB1_FZ, 2}, {0}};

const peripheral_type stm32_dbgmcu = {registers};
