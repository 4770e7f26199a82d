/* Start-up and the main loop for any Cortex-M. Everything is polled; no interrupt is enabled. */
#include "board.h"
#include "device.h"
#include "registers.h"
#include "rtu.h"

/* The serial line specification's gap between frames, for rates above 19200 baud. */
#define PAUSE_TICKS (1750 * TICKS_PER_US)

extern uint32_t data_image[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];

void reset(void);

static void serve(void)
{
    static rtu_server server;
    enum { IDLE, HEARD, TIMING } line = IDLE;
    uint32_t quiet_since = 0;
    for (;;) {
        size_t length = 0;
        const int byte = board_receive();
        if (byte >= 0) {
            length = rtu_receive(&server, (uint8_t)byte);
            line = server.length != 0 ? HEARD : IDLE;
        } else if (line == IDLE) {
            /* Only between frames: a step in mid-frame would overrun the port. */
            device_poll();
        } else if (line == HEARD) {
            quiet_since = board_ticks();
            line = TIMING;
        } else if (board_ticks() - quiet_since > PAUSE_TICKS) {
            length = rtu_pause(&server);
            line = IDLE;
        }
        for (size_t i = 0; i < length; ++i) {
            board_send(server.reply[i]);
        }
    }
}

void reset(void)
{
    /* Volatile, or the compiler would call a memcpy and a memset that are not linked. */
    const uint32_t *source = data_image;
    for (volatile uint32_t *word = data_start; word != data_end; ++word) {
        *word = *source++;
    }
    for (volatile uint32_t *word = bss_start; word != bss_end; ++word) {
        *word = 0;
    }
    board_start();
    device_start();
    serve();
}

/* A fault stops the device, so that the master's time-out sees it. */
static void halt(void)
{
    for (;;) {
    }
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[15])(void);
} vectors = {stack_top, {reset, halt, halt, halt, halt, halt, 0, 0, 0, 0, halt, halt, 0, halt, halt}};
