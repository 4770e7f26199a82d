/* The firmware as a Modbus TCP server on this computer's loopback address.
 *
 * Usage: firmware [PORT]. It prints the port that it listens on, and ends with its standard input.
 */
#define _POSIX_C_SOURCE 200809L
#define _DARWIN_C_SOURCE

#include <arpa/inet.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "board.h"
#include "device.h"
#include "modbus.h"
#include "registers.h"

enum { PARENT, LISTENER, FIRST_CLIENT, SLOTS = FIRST_CLIENT + 8 };
enum { HEADER = 7, POLL_MS = 1 };

typedef struct {
    size_t length;
    uint8_t bytes[HEADER + MODBUS_MAX_PDU];
} inbox;

uint32_t board_ticks(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint32_t)(((uint64_t)time.tv_sec * 1000000000u + (uint64_t)time.tv_nsec) * TICKS_PER_US / 1000);
}

/* False when the connection is over: closed, not Modbus, or not reading its replies. */
static bool attend(int client, inbox *in)
{
    const ssize_t received = recv(client, in->bytes + in->length, sizeof in->bytes - in->length, 0);
    if (received <= 0) {
        return false;
    }
    in->length += (size_t)received;
    while (in->length >= HEADER) {
        const size_t total = HEADER - 1 + (size_t)(in->bytes[4] << 8 | in->bytes[5]);
        if (in->bytes[2] != 0 || in->bytes[3] != 0 || total <= HEADER || total > sizeof in->bytes) {
            return false;
        }
        if (in->length < total) {
            break;
        }
        uint8_t reply[HEADER + MODBUS_MAX_PDU];
        const size_t size = modbus_serve(in->bytes + HEADER, total - HEADER, reply + HEADER);
        memcpy(reply, in->bytes, HEADER);
        reply[5] = (uint8_t)(size + 1);
        if (send(client, reply, HEADER + size, MSG_DONTWAIT) != (ssize_t)(HEADER + size)) {
            return false;
        }
        in->length -= total;
        memmove(in->bytes, in->bytes + total, in->length);
    }
    return true;
}

static int listen_on(uint16_t port)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(port)};
    socklen_t size = sizeof address;
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    const int listener = socket(AF_INET, SOCK_STREAM, 0);
    if (listener < 0 || bind(listener, (struct sockaddr *)&address, size) != 0 || listen(listener, 8) != 0
        || getsockname(listener, (struct sockaddr *)&address, &size) != 0) {
        perror("cannot listen");
        exit(1);
    }
    printf("%d\n", ntohs(address.sin_port));
    fflush(stdout);
    return listener;
}

static void admit(struct pollfd *slots, inbox *inboxes)
{
    const int client = accept(slots[LISTENER].fd, NULL, NULL), yes = 1;
    for (int i = FIRST_CLIENT; i < SLOTS; ++i) {
        if (slots[i].fd < 0) {
            setsockopt(client, IPPROTO_TCP, TCP_NODELAY, &yes, sizeof yes);
            slots[i].fd = client;
            inboxes[i].length = 0;
            return;
        }
    }
    close(client);
}

int main(int count, char **arguments)
{
    static inbox inboxes[SLOTS];
    struct pollfd slots[SLOTS];
    for (int i = 0; i < SLOTS; ++i) {
        slots[i] = (struct pollfd){.fd = -1, .events = POLLIN};
    }
    signal(SIGPIPE, SIG_IGN);
    slots[PARENT].fd = STDIN_FILENO;
    slots[LISTENER].fd = listen_on(count > 1 ? (uint16_t)atoi(arguments[1]) : 0);
    device_start();
    for (;;) {
        char ignored;
        const int ready = poll(slots, SLOTS, POLL_MS);
        device_poll();
        if (ready <= 0) {
            continue;
        }
        if (slots[PARENT].revents != 0 && read(STDIN_FILENO, &ignored, 1) <= 0) {
            return 0;
        }
        for (int i = FIRST_CLIENT; i < SLOTS; ++i) {
            if (slots[i].revents != 0 && !attend(slots[i].fd, &inboxes[i])) {
                close(slots[i].fd);
                slots[i].fd = -1;
            }
        }
        if (slots[LISTENER].revents != 0) {
            admit(slots, inboxes);
        }
    }
}
