/* What the STM32F4's peripherals ask of each other. The reference manual is ST's RM0090. */
#ifndef STM32_H
#define STM32_H

#include "board.h"

enum { TIM1 = 0x40010000, TIM2 = 0x40000000, TIM3 = 0x40000400, TIM4 = 0x40000800, TIM5 = 0x40000C00 };
enum { TIM8 = 0x40010400, ADC1 = 0x40012000, ADC2 = 0x40012100, ADC3 = 0x40012200, ADC_COMMON = 0x40012300 };
enum { SYSCFG = 0x40013800, EXTI = 0x40013C00, GPIOA = 0x40020000, FLASH_INTERFACE = 0x40023C00 };
enum { DMA1 = 0x40026000, DMA2 = 0x40026400, PERIPHERAL_SPACING = 0x400 };

/* Returns 0 for a peripheral on APB1, and 1 for one on APB2, which starts with TIM1. */
static inline int bus_of(const peripheral *p)
{
    return p->at.base >= TIM1;
}

/* A timer's events: a compare on channel 1 to 4, or its trigger output. */
enum { TRGO = 0 };
bool adc_awaits(peripheral *timer, uint32_t event);
void adc_trigger(peripheral *timer, uint32_t event);

/* Asks for one transfer from or to a peripheral. Returns whether a stream made it. */
typedef enum { FROM_PERIPHERAL, TO_PERIPHERAL, MEMORY_TO_MEMORY } dma_direction;
bool dma_request(peripheral *requester, dma_direction);

void exti_edge(peripheral *port, uint32_t pin, bool is_rising);
void flash_update_wait_states(board *);

#endif
