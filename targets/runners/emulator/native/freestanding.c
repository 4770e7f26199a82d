/* What a C compiler and a loader expect of any library, even one that links to nothing. */
#include "board.h"

void *memset(void *target, int byte, size_t size)
{
    for (size_t i = 0; i < size; ++i) {
        ((uint8_t *)target)[i] = (uint8_t)byte;
    }
    return target;
}

void *memcpy(void *target, const void *source, size_t size)
{
    for (size_t i = 0; i < size; ++i) {
        ((uint8_t *)target)[i] = ((const uint8_t *)source)[i];
    }
    return target;
}

#ifdef _WIN32
int DllMainCRTStartup(void *library, unsigned long reason, void *reserved)
{
    return 1;
}
#endif
