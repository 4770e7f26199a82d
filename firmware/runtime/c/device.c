#include "device.h"

#include <stdbool.h>
#include <stddef.h>

#include "board.h"
#include "law.h"
#include "registers.h"
#include "settings.h"

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define REQUEST (2 * LAW_INPUTS)

static const uint16_t info[] = INFO_VALUES;
static const int32_t power_up_inputs[LAW_INPUTS] = POWER_UP_INPUTS;
static const int32_t power_up_outputs[LAW_OUTPUTS] = POWER_UP_OUTPUTS;
static uint16_t settings[SETTINGS_SIZE];
static uint16_t boot[BOOT_SIZE];
static uint16_t inputs[REQUEST + 1];
static uint16_t results[RESULT_OUTPUTS + 2 * LAW_OUTPUTS];

static law_state state;
static int32_t latched[LAW_INPUTS];
static uint32_t last_ticks;
static uint64_t now, inputs_at, next_step_at;
static bool inputs_received, watchdog_expired;

static uint32_t get(const uint16_t *pair)
{
    return (uint32_t)pair[0] << 16 | pair[1];
}

static void put(uint16_t *pair, uint32_t value)
{
    pair[0] = (uint16_t)(value >> 16);
    pair[1] = (uint16_t)value;
}

static void put_words(uint16_t *pairs, const int32_t *words, size_t count)
{
    for (size_t i = 0; i < count; ++i) {
        put(pairs + 2 * i, (uint32_t)words[i]);
    }
}

static void read_clock(void)
{
    const uint32_t ticks = board_ticks();
    now += ticks - last_ticks;
    last_ticks = ticks;
}

static uint64_t period_ticks(void)
{
    return (uint64_t)get(settings + SETTING_PERIOD_US) * TICKS_PER_US;
}

/* A master may set another time, but cannot turn off a watchdog that is built in. */
static uint64_t watchdog_ticks(void)
{
    const uint32_t written_ms = get(settings + SETTING_WATCHDOG_MS);
    return (uint64_t)(written_ms != 0 ? written_ms : BUILT_IN_WATCHDOG_MS) * (1000 * TICKS_PER_US);
}

static void step(void)
{
    int32_t outputs[LAW_OUTPUTS];
    const uint32_t started = board_ticks();
    const uint32_t saturations = law_step(&state, latched, outputs);
    put(results + RESULT_STEP_TICKS, board_ticks() - started);
    put(results + RESULT_SATURATIONS, get(results + RESULT_SATURATIONS) + saturations);
    put_words(results + RESULT_OUTPUTS, outputs, LAW_OUTPUTS);
    ++results[RESULT_STEPS];
}

/* Returns the algorithm to its initial state, and the outputs to their safe values. */
static void restart(void)
{
    law_init(&state);
    for (size_t i = 0; i < RESULT_OUTPUTS; ++i) {
        results[i] = 0;
    }
    put_words(results + RESULT_OUTPUTS, power_up_outputs, LAW_OUTPUTS);
    inputs[REQUEST] = 0;
    settings[SETTING_COMMAND] = 0;
    inputs_received = false;
    watchdog_expired = false;
}

void device_start(void)
{
    device_note_reset(RESET_POWER_UP, 0);
    put(boot + BOOT_PERIOD_US, BUILT_IN_PERIOD_US);
    put(boot + BOOT_WATCHDOG_MS, BUILT_IN_WATCHDOG_MS);
    put(settings + SETTING_PERIOD_US, BUILT_IN_PERIOD_US);
    put(settings + SETTING_WATCHDOG_MS, BUILT_IN_WATCHDOG_MS);
    put_words(inputs, power_up_inputs, LAW_INPUTS);
    restart();
}

void device_note_reset(uint16_t cause, uint16_t exception)
{
    boot[BOOT_RESET_CAUSE] = cause;
    boot[BOOT_EXCEPTION] = exception;
}

static uint32_t sooner(uint32_t ticks, uint64_t deadline)
{
    return deadline - now < ticks ? (uint32_t)(deadline - now) : ticks;
}

uint32_t device_poll(void)
{
    uint32_t idle_ticks = UINT32_MAX;
    read_clock();
    if (!inputs_received) {
        return idle_ticks;
    }
    const uint64_t period = period_ticks();
    const uint64_t timeout = watchdog_ticks();
    if (!watchdog_expired && timeout != 0) {
        if (now - inputs_at <= timeout) {
            idle_ticks = sooner(idle_ticks, inputs_at + timeout + 1);
        } else {
            watchdog_expired = true;
            latched[HOLD_INPUT] = 1;
            if (period == 0) {
                step();
                return 0;
            }
        }
    }
    if (period == 0) {
        return idle_ticks;
    }
    if (now < next_step_at) {
        return sooner(idle_ticks, next_step_at);
    }
    /* Deadlines are absolute, but steps that were missed are not made up. */
    next_step_at = now - next_step_at < period ? next_step_at + period : now + period;
    step();
    return 0;
}

/* Keeps the timer's steps midway between the inputs of a master that sends once a period, as the two clocks drift. */
static void follow_master(uint64_t period)
{
    const uint64_t interval = now - inputs_at;
    const uint64_t tolerance = period / LOCK_TOLERANCE_DIVISOR;
    if (interval + tolerance < period || interval > period + tolerance) {
        return;
    }
    const uint64_t midway = now + period / 2;
    const bool is_early = next_step_at < midway;
    const uint64_t wanted = (is_early ? midway - next_step_at : next_step_at - midway) / LOCK_GAIN_DIVISOR;
    const uint64_t limit = period / LOCK_LIMIT_DIVISOR;
    const uint64_t shift = wanted < limit ? wanted : limit;
    next_step_at = is_early ? next_step_at + shift : next_step_at - shift;
}

static void accept_inputs(void)
{
    for (size_t i = 0; i < LAW_INPUTS; ++i) {
        const uint32_t word = get(inputs + 2 * i);
        latched[i] = word <= INT32_MAX ? (int32_t)word : -(int32_t)~word - 1;
    }
    read_clock();
    const uint64_t period = period_ticks();
    if (inputs_received && period != 0) {
        follow_master(period);
    } else {
        /* Half a period out of phase, so that the timer's steps never race the inputs. */
        next_step_at = now + period + period / 2;
        step();
    }
    inputs_at = now;
    inputs_received = true;
    watchdog_expired = false;
    results[RESULT_DONE] = inputs[REQUEST];
}

void device_written(uint16_t address, uint16_t count)
{
    if (settings[SETTING_COMMAND] == COMMAND_RESET) {
        restart();
    } else if (address + count == INPUTS_AT + COUNT(inputs) && inputs[REQUEST] != results[RESULT_DONE]) {
        accept_inputs();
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
    if (within(address, count, BOOT_AT, COUNT(boot))) {
        return boot + (address - BOOT_AT);
    }
    return device_writable(address, count);
}
