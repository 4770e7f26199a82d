#include "rtu.h"

#include "registers.h"

#define BROADCAST 0

/* The CRC of a whole frame, its own two bytes included, is 0. Four bits at a time. */
static uint16_t crc(const uint8_t *bytes, size_t length)
{
    static const uint16_t table[16] = {
        0x0000, 0xCC01, 0xD801, 0x1400, 0xF001, 0x3C00, 0x2800, 0xE401,
        0xA001, 0x6C00, 0x7800, 0xB401, 0x5000, 0x9C01, 0x8801, 0x4400,
    };
    uint32_t value = 0xFFFF;
    for (size_t i = 0; i < length; ++i) {
        value ^= bytes[i];
        value = value >> 4 ^ table[value & 15];
        value = value >> 4 ^ table[value & 15];
    }
    return (uint16_t)value;
}

static bool is_ours(const uint8_t *frame)
{
    return frame[0] == RTU_UNIT || frame[0] == BROADCAST;
}

static bool is_whole(const uint8_t *frame, size_t length)
{
    return length >= SHORTEST_FRAME && length == 3 + modbus_request_length(frame + 1, length - 1);
}

/* The start of a request. Its CRC proves nothing: a frame that ends in 0 also checks without that byte. */
static bool is_unfinished(const uint8_t *frame, size_t length)
{
    return is_ours(frame) && length < 3 + modbus_request_length(frame + 1, length - 1);
}

static bool is_last_reply(const rtu_server *server, const uint8_t *frame, size_t length)
{
    bool is_same = length == server->sent_length;
    for (size_t i = 0; is_same && i < length; ++i) {
        is_same = frame[i] == server->reply[i];
    }
    return is_same;
}

/* A copy of the last reply is its echo, unless it is also a request that a master could be repeating. */
static bool is_echo(rtu_server *server, const uint8_t *frame, size_t length)
{
    const bool is_copy = is_last_reply(server, frame, length);
    const bool may_be_request = is_whole(frame, length) && !server->line_is_ours;
    const bool is_repeat = is_copy && may_be_request && server->repeats < MOST_REPEATED_WRITES;
    server->repeats = is_repeat ? server->repeats + 1 : 0;
    server->sent_length = 0;
    return is_copy && !is_repeat;
}

static size_t serve(rtu_server *server, const uint8_t *frame, size_t length)
{
    server->length = 0;
    /* A frame with the top bit of its function set is a reply: ours, on a line that echoes. */
    if (is_echo(server, frame, length) || !is_ours(frame) || frame[1] >= 0x80) {
        return 0;
    }
    if (frame[0] == BROADCAST && !modbus_may_broadcast(frame + 1, length - 3)) {
        return 0;
    }
    const size_t size = 1 + modbus_serve(frame + 1, length - 3, server->reply + 1);
    server->reply[0] = RTU_UNIT;
    const uint16_t check = crc(server->reply, size);
    server->reply[size] = (uint8_t)check;
    server->reply[size + 1] = (uint8_t)(check >> 8);
    return frame[0] == BROADCAST ? 0 : size + 2;
}

size_t rtu_receive(rtu_server *server, uint8_t byte)
{
    uint8_t *heard = server->heard;
    if (server->length == sizeof server->heard) {
        for (size_t i = 0; i < RTU_MAX_FRAME; ++i) {
            heard[i] = heard[i + sizeof server->heard - RTU_MAX_FRAME];
        }
        server->length = RTU_MAX_FRAME;
    }
    heard[server->length++] = byte;
    const size_t length = server->length;
    return is_whole(heard, length) && crc(heard, length) == 0 ? serve(server, heard, length) : 0;
}

size_t rtu_pause(rtu_server *server)
{
    if (server->length != 0 && is_last_reply(server, server->heard, server->length)) {
        return serve(server, server->heard, server->length);
    }
    const uint8_t *end = server->heard + server->length;
    const size_t longest = server->length < RTU_MAX_FRAME ? server->length : RTU_MAX_FRAME;
    /* A known function at its exact length is the best evidence, so it is sought first. */
    for (size_t length = longest; length >= SHORTEST_FRAME; --length) {
        if (is_ours(end - length) && is_whole(end - length, length) && crc(end - length, length) == 0) {
            return serve(server, end - length, length);
        }
    }
    /* Then a request to refuse, or another unit's frame to drop, unless a request may still be coming. */
    for (size_t length = longest; length >= SHORTEST_FRAME && !is_unfinished(end - length, length); --length) {
        if ((length == server->length || *(end - length) == RTU_UNIT) && crc(end - length, length) == 0) {
            return serve(server, end - length, length);
        }
    }
    return 0;
}

void rtu_sent(rtu_server *server, size_t length)
{
    server->length = 0;
    server->sent_length = length;
    server->line_is_ours = true;
}

void rtu_line_is_free(rtu_server *server)
{
    server->line_is_ours = false;
}

void rtu_forget_reply(rtu_server *server)
{
    server->sent_length = 0;
}
