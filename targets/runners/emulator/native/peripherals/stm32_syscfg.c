/* The system configuration controller, which chooses each external interrupt's port: RM0090, chapter 9. */
#include "stm32.h"

enum { MEMRMP = 0x00, PMC = 0x04, EXTICR = 0x08, CMPCR = 0x20, MEM_MODE = 0x3, CMP_PD = BIT(0), READY = BIT(8) };

static const register_row registers[] = {{MEMRMP, 1, 0, MEM_MODE}, {PMC, 1}, {EXTICR, 4}, {CMPCR, 1}, {0}};

static uint32_t read(peripheral *p, uint32_t offset)
{
    return REG(p, offset) | (offset == CMPCR && (REG(p, CMPCR) & CMP_PD) ? READY : 0);
}

const peripheral_type stm32_syscfg = {registers, .read = read};
