#include "modbus.h"

#include "device.h"
#include "registers.h"

enum { READ_HOLDING = 3, READ_INPUT = 4, WRITE_ONE = 6, WRITE_MANY = 16, WRITE_AND_READ = 23 };
enum { ILLEGAL_FUNCTION = 1, ILLEGAL_ADDRESS = 2, ILLEGAL_VALUE = 3 };
enum { MAX_READ = 125, MAX_WRITE = 123, MAX_WRITE_WITH_READ = 121 };

static uint16_t field(const uint8_t *bytes)
{
    return (uint16_t)(bytes[0] << 8 | bytes[1]);
}

static size_t refuse(uint8_t *reply, uint8_t exception)
{
    reply[0] |= 0x80;
    reply[1] = exception;
    return 2;
}

size_t modbus_request_length(const uint8_t *request, size_t length)
{
    switch (length > 0 ? request[0] : 0) {
    case READ_HOLDING:
    case READ_INPUT:
    case WRITE_ONE:
        return 5;
    case WRITE_MANY:
        return length > 5 ? 6u + request[5] : 6;
    case WRITE_AND_READ:
        return length > 9 ? 10u + request[9] : 10;
    default:
        return 0;
    }
}

bool modbus_may_broadcast(const uint8_t *request, size_t length)
{
    const size_t write = request[0] == WRITE_AND_READ ? 5 : 1;
    return length >= write + 2 && field(request + write) >= INPUTS_AT;
}

size_t modbus_serve(const uint8_t *request, size_t length, uint8_t reply[MODBUS_MAX_PDU])
{
    const uint8_t function = reply[0] = request[0];
    const bool reads = function == READ_HOLDING || function == READ_INPUT || function == WRITE_AND_READ;
    const bool writes = function == WRITE_ONE || function == WRITE_MANY || function == WRITE_AND_READ;
    if (!reads && !writes) {
        return refuse(reply, ILLEGAL_FUNCTION);
    }
    if (length != modbus_request_length(request, length)) {
        return refuse(reply, ILLEGAL_VALUE);
    }

    const uint16_t read_at = field(request + 1), read_count = field(request + 3);
    const uint8_t *write = request + (reads ? 5 : 1);
    uint16_t write_count = 1;
    if (reads && (read_count < 1 || read_count > MAX_READ)) {
        return refuse(reply, ILLEGAL_VALUE);
    }
    if (writes && function != WRITE_ONE) {
        write_count = field(write + 2);
        if (write_count < 1 || write_count > (reads ? MAX_WRITE_WITH_READ : MAX_WRITE)
            || write[4] != 2 * write_count) {
            return refuse(reply, ILLEGAL_VALUE);
        }
    }

    /* Both ranges are checked before anything is written, so a refused request changes nothing. */
    const uint16_t *source = reads ? device_readable(read_at, read_count) : NULL;
    uint16_t *sink = writes ? device_writable(field(write), write_count) : NULL;
    if ((reads && source == NULL) || (writes && sink == NULL)) {
        return refuse(reply, ILLEGAL_ADDRESS);
    }
    if (writes) {
        const uint8_t *values = write + (function == WRITE_ONE ? 2 : 5);
        for (size_t i = 0; i < write_count; ++i) {
            sink[i] = field(values + 2 * i);
        }
        device_written(field(write), write_count);
    }
    if (!reads) {
        for (size_t i = 1; i < 5; ++i) {
            reply[i] = request[i];
        }
        return 5;
    }
    reply[1] = (uint8_t)(2 * read_count);
    for (size_t i = 0; i < read_count; ++i) {
        reply[2 + 2 * i] = (uint8_t)(source[i] >> 8);
        reply[3 + 2 * i] = (uint8_t)source[i];
    }
    return 2u + reply[1];
}
