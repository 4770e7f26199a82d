/* A libmodbus server, or a client that prints its median round trip in seconds.
 *
 * Usage: link_peer server|client tcp PORT, link_peer server rtu DESCRIPTOR, or link_peer client rtu PATH.
 */
#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { REGISTERS = 8, TRIPS = 4000 };

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static int ascending(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static int client(modbus_t *link)
{
    static double took[TRIPS];
    uint16_t out[REGISTERS] = {0}, in[REGISTERS];
    if (modbus_connect(link) != 0) {
        return 1;
    }
    for (int i = 0; i < TRIPS; ++i) {
        const double started = now();
        if (modbus_write_and_read_registers(link, 0, REGISTERS, out, 0, REGISTERS, in) != REGISTERS) {
            return 1;
        }
        took[i] = now() - started;
    }
    qsort(took, TRIPS, sizeof *took, ascending);
    printf("%g\n", took[TRIPS / 2]);
    return 0;
}

int main(int count, char **arguments)
{
    const int tcp = count == 4 && strcmp(arguments[2], "tcp") == 0;
    modbus_t *link = tcp ? modbus_new_tcp("127.0.0.1", atoi(arguments[3])) : modbus_new_rtu(arguments[3], 115200, 'N', 8, 1);
    modbus_set_slave(link, 1);
    if (strcmp(arguments[1], "client") == 0) {
        return client(link);
    }
    modbus_mapping_t *registers = modbus_mapping_new(0, 0, REGISTERS, 0);
    int listener = tcp ? modbus_tcp_listen(link, 1) : modbus_set_socket(link, atoi(arguments[3]));
    puts("ready");
    fflush(stdout);
    while (!tcp || modbus_tcp_accept(link, &listener) >= 0) {
        uint8_t request[MODBUS_MAX_ADU_LENGTH];
        for (int length; (length = modbus_receive(link, request)) >= 0;) {
            modbus_reply(link, request, length, registers);
        }
        if (!tcp) {
            break;
        }
        modbus_close(link);
    }
    return 0;
}
