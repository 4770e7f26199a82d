/* The trace unit, as it is with no debugger: what is sent to it goes nowhere. ARMv7-M manual, C1.7. */
#include "board.h"

enum { STIM = 0x000, PORTS = 32, TER = 0xE00, TPR = 0xE40, TCR = 0xE80, LAR = 0xFB0, FIFOREADY = 1 };

static const register_row registers[] = {{STIM, PORTS}, {TER, 1}, {TPR, 1}, {TCR, 1}, {LAR, 1}, {0}};

static uint32_t read(peripheral *p, uint32_t offset)
{
    return offset < TER ? FIFOREADY : REG(p, offset);
}

const peripheral_type arm_itm = {registers, .read = read};
