/* The serial line between the rig and one UART. The rig's end takes the rate and the format that the firmware sets. */
#include "board.h"

/* While the receiver is off, bytes are lost at the pace of 115200 baud, 8N1. */
#define DEFAULT_CHARACTER (TICKS_PER_S / 11520)

/* The chip has finished sending when nothing has followed a byte for this many characters. */
enum { QUIET_CHARACTERS = 2 };

static ticks character_time(const serial_line *line)
{
    const ticks time = line->uart ? line->uart->type->character_time(line->uart) : 0;
    return time != 0 ? time : DEFAULT_CHARACTER;
}

/* The last bit of the rig's next byte has reached the chip. */
void line_deliver(board *b)
{
    serial_line *line = &b->line;
    const uint8_t byte = line->to_chip[line->to_chip_head++ % LINE_BYTES];
    line->arrives_at = line->to_chip_head == line->to_chip_tail ? NEVER : b->seen.now + character_time(line);
    if (line->uart && line->uart->type->character_time(line->uart) != 0) {
        line->uart->type->receive(line->uart, byte);
    }
}

/* The last bit of a byte has left a UART. */
void line_transmitted(peripheral *uart, uint8_t byte)
{
    board *b = uart->board;
    serial_line *line = &b->line;
    if (uart != line->uart) {
        return;
    }
    if (b->set.line_echoes && uart->type->character_time(uart) != 0) {
        uart->type->receive(uart, byte);
    }
    if (line->from_chip_count < LINE_BYTES) {
        line->from_chip[line->from_chip_count++] = byte;
    }
    b->seen.last_byte_at = b->seen.now;
    line->quiet_at = b->seen.now + QUIET_CHARACTERS * character_time(line);
    b->attention = MIN(b->attention, line->quiet_at);
}

/* Plugs the line into the UART at this address. */
EXPORT void board_plug(board *b, uint32_t base)
{
    b->line.uart = peripheral_at(b, base);
}

/* Returns the time of one character at the UART at this address, or 0 while its receiver is off. */
EXPORT ticks board_character_time(board *b, uint32_t base)
{
    peripheral *uart = peripheral_at(b, base);
    return uart->type->character_time(uart);
}

/* Starts to send bytes to the chip, after any that are still on their way. */
EXPORT void board_send(board *b, const uint8_t *bytes, uint32_t count)
{
    serial_line *line = &b->line;
    for (uint32_t i = 0; i < count && line->to_chip_tail - line->to_chip_head < LINE_BYTES; ++i) {
        line->to_chip[line->to_chip_tail++ % LINE_BYTES] = bytes[i];
    }
    if (count != 0 && line->arrives_at == NEVER) {
        line->arrives_at = b->seen.now + character_time(line);
        b->next_due = MIN(b->next_due, line->arrives_at);
    }
}

/* Takes what the chip has sent, into a buffer of LINE_BYTES. Returns the count. */
EXPORT uint32_t board_take(board *b, uint8_t *bytes)
{
    const uint32_t count = b->line.from_chip_count;
    memcpy(bytes, b->line.from_chip, count);
    b->line.from_chip_count = 0;
    b->line.quiet_at = NEVER;
    return count;
}
