/* Counts executed Thumb instructions, as a Unicorn block hook. In Python this would triple a run's time. */
#include <stdint.h>

typedef struct {
    uint64_t instructions;
    uint64_t flash_start;
    const uint16_t *flash;
} tally;

void count_block(void *engine, uint64_t address, uint32_t size, tally *counts)
{
    const uint16_t *half = counts->flash + (address - counts->flash_start) / 2, *end = half + size / 2;
    (void)engine;
    for (; half < end; half += *half >= 0xE800 ? 2 : 1) {
        ++counts->instructions;
    }
}
