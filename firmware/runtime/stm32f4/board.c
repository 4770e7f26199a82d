/* STM32F411 on its 16 MHz reset clock. USART2 on PA2 and PA3 is a Nucleo's USB serial port. SysTick is the alarm. */
#include "board.h"

#include "registers.h"
#include "settings.h"

#define CLOCK_HZ 16000000u

#define RCC_AHB1ENR BOARD_REGISTER(0x40023830u)
#define RCC_APB1ENR BOARD_REGISTER(0x40023840u)
#define RCC_CSR BOARD_REGISTER(0x40023874u)
#define GPIOA_PUPDR BOARD_REGISTER(0x4002000Cu)
#define GPIOA_AFRL BOARD_REGISTER(0x40020020u)
#define GPIO_MODER(port) BOARD_REGISTER(0x40020000u + 0x400u * (port))
#define GPIO_BSRR(port) BOARD_REGISTER(0x40020018u + 0x400u * (port))
#define USART2_SR BOARD_REGISTER(0x40004400u)
#define USART2_DR BOARD_REGISTER(0x40004404u)
#define USART2_BRR BOARD_REGISTER(0x40004408u)
#define USART2_CR1 BOARD_REGISTER(0x4000440Cu)
#define TIM2_CR1 BOARD_REGISTER(0x40000000u)
#define TIM2_CNT BOARD_REGISTER(0x40000024u)
#define TIM2_ARR BOARD_REGISTER(0x4000002Cu)
#define IWDG_KR BOARD_REGISTER(0x40003000u)
#define IWDG_PR BOARD_REGISTER(0x40003004u)
#define SYST_CSR BOARD_REGISTER(0xE000E010u)
#define SYST_RVR BOARD_REGISTER(0xE000E014u)
#define SYST_CVR BOARD_REGISTER(0xE000E018u)

#define RCC_AHB1ENR_GPIOAEN (1u << 0)
#define RCC_APB1ENR_TIM2EN (1u << 0)
#define RCC_APB1ENR_USART2EN (1u << 17)
#define RCC_CSR_RMVF (1u << 24)
#define RCC_CSR_BORRSTF (1u << 25)
#define RCC_CSR_PADRSTF (1u << 26)
#define RCC_CSR_WDGRSTF (1u << 29)
#define USART_SR_ORE (1u << 3)
#define USART_SR_RXNE (1u << 5)
#define USART_SR_TC (1u << 6)
#define USART_SR_TXE (1u << 7)
#define USART_CR1_RE (1u << 2)
#define USART_CR1_TE (1u << 3)
#define USART_CR1_RXNEIE (1u << 5)
#define USART_CR1_PS (1u << 9)
#define USART_CR1_PCE (1u << 10)
#define USART_CR1_M (1u << 12)
#define USART_CR1_UE (1u << 13)
#define TIM_CR1_CEN (1u << 0)

#define PORT_A 0u
#define PIN_MODE_MASK 3u
#define PIN_MODE_OUTPUT 1u
#define DIRECTION_HIGH (0x1u << DIRECTION_PIN)
#define DIRECTION_LOW (0x10000u << DIRECTION_PIN)

#define IWDG_START 0xCCCCu
#define IWDG_UNLOCK 0x5555u
#define IWDG_RELOAD 0xAAAAu
/* 4096 counts of the 32 kHz oscillator divided by 32 are 4.1 s. At its fastest, 47 kHz, they are 2.8 s. */
#define IWDG_DIVIDE_BY_32 3u

/* Enabled, with its interrupt, on the processor's clock. */
#define SYST_RUN 7u

static void start_serial_port(void)
{
    /* PA2 and PA3 take alternate function 7, and the receiving pin a pull-up. */
    GPIOA_AFRL = (GPIOA_AFRL & ~0xFF00u) | 0x7700u;
    GPIOA_PUPDR = (GPIOA_PUPDR & ~0xC0u) | 0x40u;
    GPIO_MODER(PORT_A) = (GPIO_MODER(PORT_A) & ~0xF0u) | 0xA0u;
    if (HAS_DIRECTION_PIN) {
        const uint32_t other_pins = GPIO_MODER(DIRECTION_PORT) & ~(PIN_MODE_MASK << 2 * DIRECTION_PIN);
        GPIO_BSRR(DIRECTION_PORT) = DIRECTION_LOW;
        GPIO_MODER(DIRECTION_PORT) = other_pins | PIN_MODE_OUTPUT << 2 * DIRECTION_PIN;
    }

    /* The parity bit counts as a ninth bit of the word. */
    const uint32_t parity = LINE_HAS_PARITY ? USART_CR1_M | USART_CR1_PCE : 0;
    const uint32_t odd = LINE_PARITY_IS_ODD ? USART_CR1_PS : 0;
    USART2_BRR = (CLOCK_HZ + LINE_BAUD / 2) / LINE_BAUD;
    USART2_CR1 = USART_CR1_UE | USART_CR1_TE | USART_CR1_RE | USART_CR1_RXNEIE | parity | odd;
}

void board_start(void)
{
    IWDG_KR = IWDG_START;
    IWDG_KR = IWDG_UNLOCK;
    IWDG_PR = IWDG_DIVIDE_BY_32;
    IWDG_KR = IWDG_RELOAD;

    /* The ports' clock gates are adjacent bits. */
    RCC_AHB1ENR |= RCC_AHB1ENR_GPIOAEN | RCC_AHB1ENR_GPIOAEN << DIRECTION_PORT;
    RCC_APB1ENR |= RCC_APB1ENR_TIM2EN | RCC_APB1ENR_USART2EN;
    (void)RCC_APB1ENR; /* A peripheral's clock starts two cycles late. */

    start_serial_port();

    TIM2_ARR = 0xFFFFFFFFu;
    TIM2_CR1 = TIM_CR1_CEN;
}

uint16_t board_take_reset_cause(void)
{
    const uint32_t flags = RCC_CSR;
    RCC_CSR = flags | RCC_CSR_RMVF;
    if (flags & RCC_CSR_WDGRSTF) {
        return RESET_WATCHDOG;
    }
    /* Every reset pulls the pin low. Only a loss of power also sets the brown-out flag. */
    return (flags & RCC_CSR_PADRSTF) && !(flags & RCC_CSR_BORRSTF) ? RESET_EXTERNAL : RESET_POWER_UP;
}

void board_feed_watchdog(void)
{
    IWDG_KR = IWDG_RELOAD;
}

int board_receive(void)
{
    /* An overrun interrupts too, until the data register is read. A damaged byte is left to the CRC. */
    return USART2_SR & (USART_SR_RXNE | USART_SR_ORE) ? (int)(USART2_DR & 0xFF) : -1;
}

void board_send(const uint8_t *bytes, uint32_t count)
{
    if (HAS_DIRECTION_PIN) {
        GPIO_BSRR(DIRECTION_PORT) = DIRECTION_HIGH;
    }
    for (uint32_t i = 0; i < count; ++i) {
        while (!(USART2_SR & USART_SR_TXE)) {
        }
        USART2_DR = bytes[i];
    }
    while (!(USART2_SR & USART_SR_TC)) {
    }
    if (HAS_DIRECTION_PIN) {
        GPIO_BSRR(DIRECTION_PORT) = DIRECTION_LOW;
    }
}

uint32_t board_ticks(void)
{
    return TIM2_CNT;
}

void board_set_alarm(uint32_t ticks)
{
    SYST_RVR = ticks;
    SYST_CVR = 0;
    SYST_CSR = SYST_RUN;
}

void board_stop_alarm(void)
{
    SYST_CSR = 0;
}
