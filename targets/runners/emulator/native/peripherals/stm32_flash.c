/* The flash's wait states and accelerator: RM0090, 3.5. Programming and erasing are not modelled. */
#include "stm32.h"

enum { ACR = 0x00, LATENCY = 0xF };

/* At 2.7 V or more, the flash needs a wait state for each 30 MHz. */
#define HZ_PER_WAIT_STATE 30000000u

static const register_row registers[] = {{ACR, 1}, {0}};

/* Firmware that sets too few wait states is not credited with the speed. */
void flash_update_wait_states(board *b)
{
    const uint32_t options = REG(peripheral_at(b, FLASH_INTERFACE), ACR);
    const uint32_t needed = (uint32_t)((TICKS_PER_S / b->seen.cycle_ticks - 1) / HZ_PER_WAIT_STATE);
    b->flash_options = options;
    b->wait_states = MAX(options & LATENCY, needed);
}

static void write(peripheral *p, uint32_t offset, uint32_t value)
{
    REG(p, ACR) = value;
    flash_update_wait_states(p->board);
}

const peripheral_type stm32_flash = {registers, .write = write};
