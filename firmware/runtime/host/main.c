/* The firmware as a Modbus TCP server on this computer's loopback address.
 *
 * Usage: firmware [PORT]. It prints the port that it listens on, and ends with its standard input.
 */
#define _POSIX_C_SOURCE 200809L
#define _DARWIN_C_SOURCE

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "board.h"
#include "device.h"
#include "modbus.h"
#include "registers.h"

/* Windows and POSIX have nearly the same sockets. All that differs is here. */
#ifdef _WIN32
#include <winsock2.h>
#include <ws2tcpip.h>

typedef SOCKET socket_id;
typedef int transfer_size;
#define NO_SOCKET INVALID_SOCKET
#define close_socket closesocket

static void start_sockets(void)
{
    WSADATA version;
    WSAStartup(MAKEWORD(2, 2), &version);
}

static void never_block(socket_id client)
{
    u_long yes = 1;
    ioctlsocket(client, (long)FIONBIO, &yes);
}

static int wait_for_sockets(struct pollfd *slots, unsigned count, int timeout_ms)
{
    return WSAPoll(slots, count, timeout_ms);
}

static bool input_has_ended(void)
{
    return !PeekNamedPipe(GetStdHandle(STD_INPUT_HANDLE), NULL, 0, NULL, NULL, NULL)
        && GetLastError() == ERROR_BROKEN_PIPE;
}

static uint64_t time_ns(void)
{
    LARGE_INTEGER count, per_second;
    QueryPerformanceCounter(&count);
    QueryPerformanceFrequency(&per_second);
    const lldiv_t seconds = lldiv(count.QuadPart, per_second.QuadPart);
    return (uint64_t)(seconds.quot * 1000000000 + seconds.rem * 1000000000 / per_second.QuadPart);
}
#else
#include <arpa/inet.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <signal.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

typedef int socket_id;
typedef size_t transfer_size;
#define NO_SOCKET (-1)
#define close_socket close

static void start_sockets(void)
{
    signal(SIGPIPE, SIG_IGN);
}

static void never_block(socket_id client)
{
    fcntl(client, F_SETFL, O_NONBLOCK);
}

static int wait_for_sockets(struct pollfd *slots, unsigned count, int timeout_ms)
{
    return poll(slots, count, timeout_ms);
}

static bool input_has_ended(void)
{
    struct pollfd input = {.fd = STDIN_FILENO, .events = POLLIN};
    char ignored;
    return poll(&input, 1, 0) > 0 && read(STDIN_FILENO, &ignored, 1) <= 0;
}

static uint64_t time_ns(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * 1000000000u + (uint64_t)time.tv_nsec;
}
#endif

enum { LISTENER, FIRST_CLIENT, SLOTS = FIRST_CLIENT + 8 };
enum { HEADER = 7, POLL_MS = 1 };

typedef struct {
    size_t length;
    uint8_t bytes[HEADER + MODBUS_MAX_PDU];
} inbox;

uint32_t board_ticks(void)
{
    return (uint32_t)(time_ns() * TICKS_PER_US / 1000);
}

/* False when the connection is over: closed, not Modbus, or not reading its replies. */
static bool attend(socket_id client, inbox *in)
{
    const transfer_size free_bytes = (transfer_size)(sizeof in->bytes - in->length);
    const long received = recv(client, (char *)in->bytes + in->length, free_bytes, 0);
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
        if (send(client, (const char *)reply, (transfer_size)(HEADER + size), 0) != (long)(HEADER + size)) {
            return false;
        }
        in->length -= total;
        memmove(in->bytes, in->bytes + total, in->length);
    }
    return true;
}

static socket_id listen_on(uint16_t port)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(port)};
    socklen_t size = sizeof address;
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    const socket_id listener = socket(AF_INET, SOCK_STREAM, 0);
    if (listener == NO_SOCKET || bind(listener, (struct sockaddr *)&address, size) != 0 || listen(listener, 8) != 0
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
    const socket_id client = accept(slots[LISTENER].fd, NULL, NULL);
    const int yes = 1;
    for (int i = FIRST_CLIENT; i < SLOTS; ++i) {
        if (slots[i].fd == NO_SOCKET) {
            setsockopt(client, IPPROTO_TCP, TCP_NODELAY, (const char *)&yes, sizeof yes);
            never_block(client);
            slots[i].fd = client;
            inboxes[i].length = 0;
            return;
        }
    }
    close_socket(client);
}

int main(int count, char **arguments)
{
    static inbox inboxes[SLOTS];
    struct pollfd slots[SLOTS];
    for (int i = 0; i < SLOTS; ++i) {
        slots[i] = (struct pollfd){.fd = NO_SOCKET, .events = POLLIN};
    }
    start_sockets();
    slots[LISTENER].fd = listen_on(count > 1 ? (uint16_t)atoi(arguments[1]) : 0);
    device_start();
    for (;;) {
        const int ready = wait_for_sockets(slots, SLOTS, POLL_MS);
        device_poll();
        if (ready <= 0) {
            if (input_has_ended()) {
                return 0;
            }
            continue;
        }
        for (int i = FIRST_CLIENT; i < SLOTS; ++i) {
            if (slots[i].fd != NO_SOCKET && slots[i].revents != 0 && !attend(slots[i].fd, &inboxes[i])) {
                close_socket(slots[i].fd);
                slots[i].fd = NO_SOCKET;
            }
        }
        if (slots[LISTENER].revents != 0) {
            admit(slots, inboxes);
        }
    }
}
