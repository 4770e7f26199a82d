/* How deep each stack gets, and whether it overflows. */
#include "board.h"

enum { SPSEL = BIT(1) };

/* Where a FreeRTOS task's control block has `pxStack`, its stack's lowest address, on a port without an MPU. */
enum { TASK_STACK_OFFSET = 48 };

/* Checks the stack in use, whose pointer is about to go this much lower. */
void stack_check(board *b, uint32_t bytes_lower)
{
    const bool is_task = b->exceptions.depth == 0 && (cpu_get(b, UC_ARM_REG_CONTROL) & SPSEL);
    const stack *in_use = is_task ? b->task : &b->main_stack;
    const uint32_t pointer = cpu_get(b, UC_ARM_REG_SP);
    /* Firmware may use a stack of whose bounds we know nothing. */
    if (!in_use || pointer > in_use->top || (pointer < in_use->limit && !is_task && b->stack_was_replaced)) {
        b->seen.has_unwatched_stack = true;
        return;
    }
    b->stack_was_replaced = false;
    b->seen.stack_peak = MAX(b->seen.stack_peak, (uint64_t)in_use->top - pointer + bytes_lower);
    if (pointer < (uint64_t)in_use->limit + bytes_lower) {
        cpu_stop(b, STOP_STACK_OVERFLOW, in_use->limit);
    }
}

static uint32_t word_at(board *b, uint32_t address)
{
    const uint32_t *word = address % 4 == 0 ? (const uint32_t *)(void *)memory_at(b, address, 4) : NULL;
    return word ? *word : 0;
}

/* A handler returns to a task, whose stack pointer this is. A task is first entered at the top of its stack. */
void stack_switch_task(board *b, uint32_t pointer)
{
    b->task = NULL;
    if (b->set.current_task_address == 0) {
        return;
    }
    const uint32_t limit = word_at(b, word_at(b, b->set.current_task_address) + TASK_STACK_OFFSET);
    if (limit == 0 || limit > pointer || !memory_at(b, limit, pointer - limit)) {
        return;
    }
    for (stack *task = b->tasks; task < b->tasks + MOST_TASKS; ++task) {
        if (task->limit == limit || task->limit == 0) {
            *task = (stack){limit, MAX(task->top, pointer)};
            b->task = task;
            return;
        }
    }
}
