/* What the three ADCs share: RM0090, 13.13.16. They work independently; the dual and triple modes are not modelled. */
#include "stm32.h"

enum { CCR = 0x04, MULTI = 0x1F };

static const register_row registers[] = {{CCR, 1, 0, MULTI}, {0}};

static void reset(peripheral *p)
{
    p->board->adc_common = p;
}

const peripheral_type stm32_adc_common = {registers, .reset = reset};
