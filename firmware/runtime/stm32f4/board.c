/* STM32F411 on its 16 MHz reset clock. USART2 on PA2 and PA3 is a Nucleo's USB serial port. */
#include "board.h"

#define CLOCK_HZ 16000000u

#define RCC_AHB1ENR BOARD_REGISTER(0x40023830u)
#define RCC_APB1ENR BOARD_REGISTER(0x40023840u)
#define GPIOA_MODER BOARD_REGISTER(0x40020000u)
#define GPIOA_PUPDR BOARD_REGISTER(0x4002000Cu)
#define GPIOA_AFRL BOARD_REGISTER(0x40020020u)
#define USART2_SR BOARD_REGISTER(0x40004400u)
#define USART2_DR BOARD_REGISTER(0x40004404u)
#define USART2_BRR BOARD_REGISTER(0x40004408u)
#define USART2_CR1 BOARD_REGISTER(0x4000440Cu)
#define TIM2_CR1 BOARD_REGISTER(0x40000000u)
#define TIM2_CNT BOARD_REGISTER(0x40000024u)
#define TIM2_ARR BOARD_REGISTER(0x4000002Cu)

#define RCC_AHB1ENR_GPIOAEN (1u << 0)
#define RCC_APB1ENR_TIM2EN (1u << 0)
#define RCC_APB1ENR_USART2EN (1u << 17)
#define USART_SR_RXNE (1u << 5)
#define USART_SR_TXE (1u << 7)
#define USART_CR1_RE (1u << 2)
#define USART_CR1_TE (1u << 3)
#define USART_CR1_UE (1u << 13)
#define TIM_CR1_CEN (1u << 0)

void board_start(void)
{
    RCC_AHB1ENR |= RCC_AHB1ENR_GPIOAEN;
    RCC_APB1ENR |= RCC_APB1ENR_TIM2EN | RCC_APB1ENR_USART2EN;
    (void)RCC_APB1ENR; /* A peripheral's clock starts two cycles late. */

    /* PA2 and PA3 take alternate function 7, and the receiving pin a pull-up. */
    GPIOA_AFRL = (GPIOA_AFRL & ~0xFF00u) | 0x7700u;
    GPIOA_PUPDR = (GPIOA_PUPDR & ~0xC0u) | 0x40u;
    GPIOA_MODER = (GPIOA_MODER & ~0xF0u) | 0xA0u;

    USART2_BRR = (CLOCK_HZ + BOARD_BAUD / 2) / BOARD_BAUD;
    USART2_CR1 = USART_CR1_UE | USART_CR1_TE | USART_CR1_RE;

    TIM2_ARR = 0xFFFFFFFFu;
    TIM2_CR1 = TIM_CR1_CEN;
}

int board_receive(void)
{
    return USART2_SR & USART_SR_RXNE ? (int)(USART2_DR & 0xFF) : -1;
}

void board_send(uint8_t byte)
{
    while (!(USART2_SR & USART_SR_TXE)) {
    }
    USART2_DR = byte;
}

uint32_t board_ticks(void)
{
    return TIM2_CNT;
}
