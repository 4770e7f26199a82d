/* Modbus RTU framing.
 *
 * A request is served the moment that its length and CRC agree. A pause never discards bytes, since
 * USB adapters deliver frames in pieces. After a pause, a request is sought behind any stray bytes.
 */
#ifndef RTU_H
#define RTU_H

#include "modbus.h"
#include "settings.h"

#define RTU_UNIT LINE_UNIT
#define RTU_MAX_FRAME (MODBUS_MAX_PDU + 3)

typedef struct {
    size_t length;
    size_t sent_length; /* Of the last reply, while its echo may still come. */
    unsigned repeats;   /* How many requests in a row were copies of the reply before them. */
    bool line_is_ours;  /* From a reply until t3.5 of silence after it, in which no master may start. */
    uint8_t heard[RTU_MAX_FRAME + RTU_MAX_FRAME / 2];
    uint8_t reply[RTU_MAX_FRAME];
} rtu_server;

/* Each returns how many bytes of `reply` to send after t3.5, often 0. */
size_t rtu_receive(rtu_server *server, uint8_t byte);
size_t rtu_pause(rtu_server *server);

/* What has happened on the line: a reply was sent, t3.5 of silence has passed, LATE_ECHO_MS of it has. */
void rtu_sent(rtu_server *server, size_t length);
void rtu_line_is_free(rtu_server *server);
void rtu_forget_reply(rtu_server *server);

#endif
