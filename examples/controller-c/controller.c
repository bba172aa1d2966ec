// Protects a bit on `qecloop serve device examples/blocks.stim`, with a correction in each cycle.
// Usage: controller PORT SHOTS LATENCY_NS
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { PREPARE, CYCLE, FLIP_LEFT, FLIP_MIDDLE, FLIP_RIGHT, READ };
static const uint32_t SHOT = 0xD0000000, PLAY_WHEN_FREE = 0xC2000000;
static const uint32_t RESULTS = 0x66000000, ARRIVED = 0xC3000000;
static uint32_t results, arrived_ns;
static int device;

static void fail(const char *text, uint32_t number) {
    fprintf(stderr, "%s %u\n", text, number);
    exit(1);
}

// Sends one message, and reads its reply, which ends with the same address.
// If the results were lost, they are 0, and `arrived_ns` is the block's end.
static void ask(uint32_t address, uint32_t data) {
    uint32_t message[2] = {htonl(address), htonl(data)}, got;
    if (write(device, message, 8) != 8) fail("cannot write to the device:", address);
    results = arrived_ns = 0;
    do {
        if (recv(device, message, 8, MSG_WAITALL) != 8) fail("no reply to", address);
        got = ntohl(message[0]);
        if (got >> 24 == 0xCE) fail("broke the rule with the number", got & 0xFF);
        if (got == RESULTS) results = ntohl(message[1]);
        if (got == ARRIVED) arrived_ns = ntohl(message[1]);
    } while (got != address);
    if (!arrived_ns) arrived_ns = ntohl(message[1]);
}

int main(int count, char **words) {
    if (count != 4) fail("give PORT, SHOTS and LATENCY_NS; the count of arguments was", count - 1);
    struct sockaddr_in place = {.sin_family = AF_INET, .sin_port = htons(atoi(words[1]))};
    place.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    device = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(device, (struct sockaddr *)&place, sizeof place))
        fail("nothing listens on port", atoi(words[1]));
    int shots = atoi(words[2]), latency_ns = atoi(words[3]), errors = 0;
    const int flip_for[] = {0, FLIP_LEFT, FLIP_RIGHT, FLIP_MIDDLE};  // by the two checks
    for (int shot = 0; shot < shots; shot++) {
        ask(SHOT, shot);
        ask(PLAY_WHEN_FREE + PREPARE, 0);
        uint32_t now_ns = 0;
        for (int cycle = 0; cycle < 8; cycle++) {
            ask(PLAY_WHEN_FREE + CYCLE, now_ns);
            now_ns = arrived_ns + latency_ns;
            if (results & 3) ask(PLAY_WHEN_FREE + flip_for[results & 3], now_ns);
        }
        ask(PLAY_WHEN_FREE + READ, now_ns);
        errors += (results & 1) + (results >> 1 & 1) + (results >> 2 & 1) < 2;
    }
    printf("%d of %d shots lost the bit\n", errors, shots);
}
