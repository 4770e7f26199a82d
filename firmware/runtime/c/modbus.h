/* A Modbus server's application layer: functions 3, 4, 6, 16 and 23. */
#ifndef MODBUS_H
#define MODBUS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define MODBUS_MAX_PDU 253

/* Serves a request of `length` bytes (1 or more). Returns the length of the reply. */
size_t modbus_serve(const uint8_t *request, size_t length, uint8_t reply[MODBUS_MAX_PDU]);

/* Whether a whole request is one that may be broadcast: a write to the inputs, and never to the settings. */
bool modbus_may_broadcast(const uint8_t *request, size_t length);

/* The length of a request that starts so, or the least that it can be. 0 for an unknown function. */
size_t modbus_request_length(const uint8_t *request, size_t length);

#endif
