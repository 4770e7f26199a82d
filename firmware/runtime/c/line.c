#include "line.h"

#include "board.h"
#include "registers.h"
#include "rtu.h"
#include "settings.h"

#define FRAME_GAP_TICKS (LINE_FRAME_GAP_US * TICKS_PER_US)
#define LATE_ECHO_TICKS (LATE_ECHO_MS * 1000u * TICKS_PER_US)

/* It holds the longest frame. When it overflows the oldest bytes go, since only the last request can be answered. */
#define QUEUE_BYTES RTU_MAX_FRAME

/* The interrupt writes the first three, and only line_poll writes `taken`. Both counts go on for ever. */
static volatile uint8_t queue[QUEUE_BYTES];
static volatile uint32_t queued;
static volatile uint32_t last_byte_at;
static uint32_t taken;

static rtu_server server;
static size_t reply_length;
static uint32_t quiet_since;
static enum {
    IDLE,
    AWAITING_GAP,  /* A byte has come or gone less than t3.5 ago. */
    AWAITING_ECHO, /* The line is free, and an echo of the last reply could still come late. */
} phase;

void line_interrupt(void)
{
    for (int byte = board_receive(); byte >= 0; byte = board_receive()) {
        queue[queued % QUEUE_BYTES] = (uint8_t)byte;
        queued = queued + 1;
    }
    last_byte_at = board_ticks();
}

static bool has_bytes(void)
{
    return queued != taken;
}

bool line_needs_poll(void)
{
    return has_bytes() && phase != AWAITING_GAP;
}

static void hear_queue(void)
{
    const uint32_t end = queued;
    quiet_since = last_byte_at;
    phase = AWAITING_GAP;
    if (end - taken > QUEUE_BYTES) {
        taken = end - QUEUE_BYTES;
    }
    for (; taken != end; ++taken) {
        const size_t length = rtu_receive(&server, queue[taken % QUEUE_BYTES]);
        /* A stray byte or two may follow a request. After a whole frame's worth, the master has moved on. */
        if (server.length == 0 || server.length >= SHORTEST_FRAME) {
            reply_length = length;
        }
    }
}

static void end_frame(void)
{
    if (reply_length == 0) {
        reply_length = rtu_pause(&server);
    }
    if (reply_length == 0) {
        rtu_line_is_free(&server);
        phase = server.sent_length != 0 ? AWAITING_ECHO : IDLE;
    } else if (!has_bytes()) {
        board_send(server.reply, (uint32_t)reply_length);
        rtu_sent(&server, reply_length);
        reply_length = 0;
        quiet_since = board_ticks();
    }
}

uint32_t line_poll(void)
{
    if (has_bytes()) {
        hear_queue();
    }
    if (phase == IDLE) {
        return UINT32_MAX;
    }
    const uint32_t quiet = board_ticks() - quiet_since;
    const uint32_t wanted = phase == AWAITING_GAP ? FRAME_GAP_TICKS : LATE_ECHO_TICKS;
    if (quiet < wanted) {
        return wanted - quiet;
    }
    if (has_bytes()) {
        /* They came during a step, so the line has not been silent. */
        return 0;
    }
    if (phase == AWAITING_GAP) {
        end_frame();
    } else {
        rtu_forget_reply(&server);
        phase = IDLE;
    }
    return 0;
}
