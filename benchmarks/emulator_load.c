/* Work for the emulated STM32F4 that it cannot skip: short functions, with branches, loads, stores and floats.
 * With SLEEPS it runs at 168 MHz, and works for a tenth of each millisecond. Without, it never stops. */
#include <stdint.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define FLASH_ACR REGISTER(0x40023C00)
#define RCC_CR REGISTER(0x40023800)
#define RCC_PLLCFGR REGISTER(0x40023804)
#define RCC_CFGR REGISTER(0x40023808)
#define SYST_CSR REGISTER(0xE000E010)
#define SYST_RVR REGISTER(0xE000E014)
#define SYST_CVR REGISTER(0xE000E018)
#define SCB_CPACR REGISTER(0xE000ED88)

enum { LOOPS = 8 };
static volatile float readings[LOOPS], integrals[LOOPS], outputs[LOOPS];
static volatile uint32_t milliseconds;

__attribute__((noinline)) static float limited(float value)
{
    return value > 100 ? 100 : value < -100 ? -100 : value;
}

__attribute__((noinline)) static void step(int loop)
{
    const float error = (float)(milliseconds % 64) - readings[loop];
    integrals[loop] = limited(integrals[loop] + 0.01f * error);
    outputs[loop] = limited(error + integrals[loop]);
    readings[loop] += 0.1f * (outputs[loop] - readings[loop]);
}

static void step_all(void)
{
    for (int loop = 0; loop < LOOPS; ++loop) {
        step(loop);
    }
}

static void on_tick(void)
{
    ++milliseconds;
}

__attribute__((noinline)) static void run(void)
{
#ifdef SLEEPS
    enum { TICK_CYCLES = 168000 };
    FLASH_ACR = 0x705; /* Five wait states, with the prefetch and both caches. */
    RCC_PLLCFGR = 16 | 336 << 6;
    RCC_CR |= 1 << 24;
    RCC_CFGR = 2 | 5 << 10 | 4 << 13;
#else
    enum { TICK_CYCLES = 16000 };
#endif
    SYST_RVR = TICK_CYCLES - 1;
    SYST_CSR = 7;
    for (;;) {
        step_all();
#ifdef SLEEPS
        if (SYST_CVR < TICK_CYCLES / 10 * 9) {
            __asm__ volatile("wfi");
        }
#endif
    }
}

extern uint32_t data_start[], bss_end[], stack_top[];

void reset(void)
{
    for (volatile uint32_t *word = data_start; word < bss_end; ++word) {
        *word = 0;
    }
    SCB_CPACR = 0xF << 20;
    run();
}

__attribute__((section(".vectors"), used)) static void *const vectors[] = {stack_top, reset, [15] = on_tick};
