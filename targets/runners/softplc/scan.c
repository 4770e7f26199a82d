/* The soft PLC: it scans the program by its own clock, and serves %MD memory between scans.
 *
 * It stands in for device.c under the host's Modbus TCP server. There is one thread, so neither a
 * scan nor a request ever sees half of the other. A write never starts a scan.
 */
#include "board.h"
#include "device.h"
#include "plc.h"
#include "registers.h"

#define modbus_serve serve_any_function
#include "modbus.inc"
#undef modbus_serve

uint32_t plc_memory[MEMORY_DWORDS];
static uint16_t registers[2 * MEMORY_DWORDS];
static uint32_t last_ticks;
/* In ticks. */
static uint64_t interval, now, next_scan;

static void scan(void)
{
    for (size_t i = 0; i < MEMORY_DWORDS; ++i) {
        plc_memory[i] = (uint32_t)registers[2 * i] << 16 | registers[2 * i + 1];
    }
    plc_scan((int64_t)(now / TICKS_PER_US));
    for (size_t i = 0; i < MEMORY_DWORDS; ++i) {
        registers[2 * i] = (uint16_t)(plc_memory[i] >> 16);
        registers[2 * i + 1] = (uint16_t)plc_memory[i];
    }
}

void device_start(void)
{
    interval = plc_start() * TICKS_PER_US;
    last_ticks = board_ticks();
    scan();
}

uint32_t device_poll(void)
{
    const uint32_t ticks = board_ticks();
    now += ticks - last_ticks;
    last_ticks = ticks;
    if (now >= next_scan) {
        /* Scans that a stall has missed are not made up. */
        next_scan = now - now % interval + interval;
        scan();
    }
    return 0;
}

uint16_t *device_writable(uint16_t address, uint16_t count)
{
    const bool inside = address >= PLC_BASE && address + count <= PLC_BASE + 2 * MEMORY_DWORDS;
    return inside ? registers + (address - PLC_BASE) : NULL;
}

const uint16_t *device_readable(uint16_t address, uint16_t count)
{
    return device_writable(address, count);
}

void device_written(uint16_t address, uint16_t count)
{
    (void)address;
    (void)count;
}

size_t modbus_serve(const uint8_t *request, size_t length, uint8_t reply[MODBUS_MAX_PDU])
{
    reply[0] = request[0];
    return request[0] == WRITE_AND_READ ? refuse(reply, ILLEGAL_FUNCTION) : serve_any_function(request, length, reply);
}
