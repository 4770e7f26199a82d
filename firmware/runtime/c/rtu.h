/* Modbus RTU framing.
 *
 * A request is served the moment that its length and CRC agree. A pause never discards bytes, since
 * USB adapters deliver frames in pieces. After a pause, a request is sought behind any stray bytes.
 */
#ifndef RTU_H
#define RTU_H

#include "modbus.h"

#define RTU_UNIT 1
#define RTU_MAX_FRAME (MODBUS_MAX_PDU + 3)

typedef struct {
    size_t length;
    uint8_t heard[RTU_MAX_FRAME + RTU_MAX_FRAME / 2];
    uint8_t reply[RTU_MAX_FRAME];
} rtu_server;

/* Each returns how many bytes of `reply` to send now, often 0. */
size_t rtu_receive(rtu_server *server, uint8_t byte);
size_t rtu_pause(rtu_server *server);

#endif
