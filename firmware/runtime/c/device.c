#include "device.h"

#include <stdbool.h>
#include <stddef.h>

#include "board.h"
#include "law.h"
#include "registers.h"

#define COUNT(array) (sizeof(array) / sizeof *(array))

static const uint16_t info[] = INFO_VALUES;
static uint16_t settings[SETTINGS_SIZE];
static uint16_t inputs[2 * LAW_INPUTS + 1];
static uint16_t results[RESULT_OUTPUTS + 2 * LAW_OUTPUTS];

static law_state state;
static int32_t latched[LAW_INPUTS];
static uint32_t last_ticks;
static uint64_t now, fed_at, next_step_at;
static bool fed, starved;

static uint32_t get(const uint16_t *pair)
{
    return (uint32_t)pair[0] << 16 | pair[1];
}

static void put(uint16_t *pair, uint32_t value)
{
    pair[0] = (uint16_t)(value >> 16);
    pair[1] = (uint16_t)value;
}

static void read_clock(void)
{
    const uint32_t ticks = board_ticks();
    now += ticks - last_ticks;
    last_ticks = ticks;
}

static void step(void)
{
    int32_t outputs[LAW_OUTPUTS];
    const uint32_t started = board_ticks();
    const uint32_t saturations = law_step(&state, latched, outputs);
    put(results + RESULT_STEP_TICKS, board_ticks() - started);
    put(results + RESULT_SATURATIONS, get(results + RESULT_SATURATIONS) + saturations);
    for (size_t i = 0; i < LAW_OUTPUTS; ++i) {
        put(results + RESULT_OUTPUTS + 2 * i, (uint32_t)outputs[i]);
    }
    ++results[RESULT_STEPS];
}

void device_start(void)
{
    law_init(&state);
    for (size_t i = 0; i < COUNT(results); ++i) {
        results[i] = 0;
    }
    inputs[2 * LAW_INPUTS] = settings[SETTING_COMMAND] = 0;
    fed = starved = false;
}

void device_poll(void)
{
    const uint64_t period = (uint64_t)get(settings + SETTING_PERIOD_US) * TICKS_PER_US;
    const uint64_t patience = (uint64_t)get(settings + SETTING_WATCHDOG_MS) * (1000 * TICKS_PER_US);
    read_clock();
    if (!fed) {
        return;
    }
    if (!starved && patience != 0 && now - fed_at > patience) {
        starved = true;
        latched[HOLD_INPUT] = 1;
        if (period == 0) {
            step();
        }
    }
    if (period != 0 && now >= next_step_at) {
        /* Deadlines are absolute, but steps that were missed are not made up. */
        next_step_at = now - next_step_at < period ? next_step_at + period : now + period;
        step();
    }
}

void device_written(uint16_t address, uint16_t count)
{
    const uint16_t request = inputs[2 * LAW_INPUTS];
    if (settings[SETTING_COMMAND] == COMMAND_RESET) {
        device_start();
    } else if (address + count == INPUTS_AT + COUNT(inputs) && request != results[RESULT_DONE]) {
        for (size_t i = 0; i < LAW_INPUTS; ++i) {
            const uint32_t word = get(inputs + 2 * i);
            latched[i] = word <= INT32_MAX ? (int32_t)word : -(int32_t)~word - 1;
        }
        read_clock();
        if (!fed || get(settings + SETTING_PERIOD_US) == 0) {
            /* Half a period out of phase, so that the timer's steps never race the inputs. */
            next_step_at = now + (uint64_t)get(settings + SETTING_PERIOD_US) * (3 * TICKS_PER_US) / 2;
            step();
        }
        fed_at = now;
        fed = true;
        starved = false;
        results[RESULT_DONE] = request;
    }
}

static bool within(uint16_t address, uint16_t count, size_t first, size_t size)
{
    return address >= first && (size_t)address + count <= first + size;
}

uint16_t *device_writable(uint16_t address, uint16_t count)
{
    if (within(address, count, SETTINGS_AT, COUNT(settings))) {
        return settings + (address - SETTINGS_AT);
    }
    return within(address, count, INPUTS_AT, COUNT(inputs)) ? inputs + (address - INPUTS_AT) : NULL;
}

const uint16_t *device_readable(uint16_t address, uint16_t count)
{
    if (within(address, count, RESULTS_AT, COUNT(results))) {
        return results + (address - RESULTS_AT);
    }
    if (within(address, count, INFO_AT, COUNT(info))) {
        return info + (address - INFO_AT);
    }
    return device_writable(address, count);
}
