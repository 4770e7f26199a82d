/* Power control: RM0090, chapter 5. The regulator is always ready. */
#include "stm32.h"

enum { CR = 0x00, CSR = 0x04, PVDE = BIT(4), VOS = BIT(14), VOSRDY = BIT(14), OVERDRIVE = BIT(16) | BIT(17) };

static const register_row registers[] = {{CR, 1, VOS, PVDE}, {CSR, 1}, {0}};

static uint32_t read(peripheral *p, uint32_t offset)
{
    return offset == CSR ? REG(p, CSR) | VOSRDY | (REG(p, CR) & OVERDRIVE) : REG(p, CR);
}

const peripheral_type stm32_pwr = {registers, .read = read};
