/* A PI controller for an STM32F4, driven by interrupts. It knows nothing of the rig.
 *
 * Every 10 ms SysTick starts the ADC on PA3. When the conversion ends, its interrupt takes one step and sets the PWM
 * on PA6. Between interrupts the processor sleeps. The names of registers are those of ST's manual RM0090.
 */
#include <stdint.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define RCC_AHB1ENR REGISTER(0x40023830)
#define RCC_APB1ENR REGISTER(0x40023840)
#define RCC_APB2ENR REGISTER(0x40023844)
#define GPIOA_MODER REGISTER(0x40020000)
#define GPIOA_AFRL REGISTER(0x40020020)
#define ADC1_CR1 REGISTER(0x40012004)
#define ADC1_CR2 REGISTER(0x40012008)
#define ADC1_SQR3 REGISTER(0x40012034)
#define ADC1_DR REGISTER(0x4001204C)
#define TIM3_CR1 REGISTER(0x40000400)
#define TIM3_CCMR1 REGISTER(0x40000418)
#define TIM3_CCER REGISTER(0x40000420)
#define TIM3_ARR REGISTER(0x4000042C)
#define TIM3_CCR1 REGISTER(0x40000434)
#define IWDG_KR REGISTER(0x40003000)
#define SYST_CSR REGISTER(0xE000E010)
#define SYST_RVR REGISTER(0xE000E014)
#define NVIC_ISER0 REGISTER(0xE000E100)
#define SCB_CPACR REGISTER(0xE000ED88)

enum { GPIOAEN = 1 << 0, TIM3EN = 1 << 1, ADC1EN = 1 << 8 };
enum { PA3_ANALOG = 3 << 6, PA6_ALTERNATE = 2 << 12, PA6_TIM3 = 2 << 24 };
enum { EOCIE = 1 << 5, ADON = 1 << 0, SWSTART = 1 << 30, ADC_CHANNEL = 3, ADC_INTERRUPT = 18 };
enum { PWM_MODE_1 = 6 << 4, OC1PE = 1 << 3, CC1E = 1 << 0, CEN = 1 << 0 };
enum { IWDG_START = 0xCCCC, IWDG_RELOAD = 0xAAAA, SYSTICK_INTERRUPTS = 7, FPU_ACCESS = 0xF << 20 };

/* The chip stays on its reset clock. The PWM's period is 1 ms. */
enum { CLOCK_HZ = 16000000, STEPS_PER_S = 100, PWM_COUNTS = 16000, ADC_COUNTS = 4095 };

/* The transmitter spans -10 to 10 K, and the valve -20 to 20%. */
#define TEMPERATURE_LIMIT_K 10.0f
#define VALVE_LIMIT_PCT 20.0f
#define KP 1.2f
#define TI_S 2.0f

/* The rig writes this, as an operator's panel would. */
volatile float setpoint;

static float limited(float valve)
{
    return valve > VALVE_LIMIT_PCT ? VALVE_LIMIT_PCT : valve < -VALVE_LIMIT_PCT ? -VALVE_LIMIT_PCT : valve;
}

static void set_valve(float valve)
{
    TIM3_CCR1 = (uint32_t)((valve / VALVE_LIMIT_PCT + 1) / 2 * PWM_COUNTS + 0.5f);
}

static void start_conversion(void)
{
    ADC1_CR2 |= SWSTART;
}

static void control_step(void)
{
    static float integral;
    const float temperature = (2 * (float)ADC1_DR / ADC_COUNTS - 1) * TEMPERATURE_LIMIT_K;
    const float error = setpoint - temperature;
    integral = limited(integral + KP / TI_S / STEPS_PER_S * error);
    set_valve(limited(KP * error + integral));
    IWDG_KR = IWDG_RELOAD;
}

__attribute__((noinline)) int main(void)
{
    RCC_AHB1ENR |= GPIOAEN;
    RCC_APB1ENR |= TIM3EN;
    RCC_APB2ENR |= ADC1EN;
    GPIOA_AFRL |= PA6_TIM3;
    GPIOA_MODER |= PA3_ANALOG | PA6_ALTERNATE;

    set_valve(0);
    TIM3_ARR = PWM_COUNTS - 1;
    TIM3_CCMR1 = PWM_MODE_1 | OC1PE;
    TIM3_CCER = CC1E;
    TIM3_CR1 = CEN;

    ADC1_SQR3 = ADC_CHANNEL;
    ADC1_CR1 = EOCIE;
    ADC1_CR2 = ADON;
    NVIC_ISER0 = 1 << ADC_INTERRUPT;

    IWDG_KR = IWDG_START;
    SYST_RVR = CLOCK_HZ / STEPS_PER_S - 1;
    SYST_CSR = SYSTICK_INTERRUPTS;
    for (;;) {
        __asm__ volatile("wfi");
    }
}

extern uint32_t data_image[], data_start[], data_end[], bss_end[], stack_top[];

void reset(void)
{
    const uint32_t *source = data_image;
    for (volatile uint32_t *word = data_start; word < bss_end; ++word) {
        *word = word < data_end ? *source++ : 0;
    }
    SCB_CPACR |= FPU_ACCESS;
    __asm__ volatile("dsb; isb");
    main();
}

enum { RESET_VECTOR = 1, SYSTICK_VECTOR = 15, ADC_VECTOR = 16 + ADC_INTERRUPT };

__attribute__((section(".vectors"), used)) static const union {
    uint32_t *stack;
    void (*handler)(void);
} vectors[] = {
    {.stack = stack_top},
    [RESET_VECTOR] = {.handler = reset},
    [SYSTICK_VECTOR] = {.handler = start_conversion},
    [ADC_VECTOR] = {.handler = control_step},
};
