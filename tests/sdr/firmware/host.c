/* The core on the host. It reads numbers: the settings, the first tick, the messages, and then events.
 * It writes 32-bit words: each edge, and after each event the tag's state and window.
 * A tag with an ID is driven frame by frame instead, and writes text: see `run_frames`. */
#include <stdio.h>
#include <stdlib.h>

#include "internal.h"

static uint8_t messages[8][MAX_MESSAGE_BYTES];
static uint32_t lengths[8], message_count, messages_taken, deadline;

static long long next(void) {
    unsigned long long number;
    if (scanf("%llu", &number) != 1) exit(0);
    return (long long)number;
}

static void put(uint32_t word) { fwrite(&word, sizeof word, 1, stdout); }

void port_set_deadline(uint32_t tick) { deadline = tick; }

void port_switch(const struct edge *edges, uint32_t count) { fwrite(edges, sizeof *edges, count, stdout); }

uint32_t port_message(uint8_t message[MAX_MESSAGE_BYTES]) {
    if (!message_count) return 0;
    const uint32_t which = messages_taken++ % message_count;
    for (uint32_t index = 0; index < lengths[which]; index++) message[index] = messages[which][index];
    return lengths[which];
}

void port_look(const uint32_t *ticks, uint32_t count, uint8_t *levels) {
    (void)ticks, (void)count, (void)levels;
    abort();
}

void port_command(const uint8_t *text, uint32_t length) {
    printf("command:");
    while (length--) printf("%02x", *text++);
    printf(" ");
}

/* For each frame it reads 0 if it heard nothing, 1 and a downlink's bytes, or 2 if it lost the marks before it. */
static void run_frames(struct tag *tag) {
    for (;;) {
        uint8_t bytes[DOWNLINK_BYTES], symbols[MOST_BLOCKS];
        const long long event = next();
        if (event == 1) {
            for (uint32_t index = 0; index < DOWNLINK_BYTES; index++) bytes[index] = (uint8_t)next();
            join_read(tag, bytes);
        }
        source_prepare(&tag->source, tag->settings);
        join_prepare(tag);
        if (event == 2) { /* what was prepared must leave no trace */
            join_lose_marks(tag);
            join_prepare(tag);
        }
        const struct address address = *join_take_frame(tag, symbols);
        bool sends = false;
        for (uint32_t block = 0; block < DATA_SYMBOLS / tag->settings->code_length; block++) {
            printf("%d", symbols[block]);
            sends |= symbols[block] != ABSORB;
        }
        if (sends) printf(" %u@%d", address.code, address.shift);
        printf("\n");
    }
}

int main(void) {
    static struct tag_settings settings;
    static struct tag tag;
#define READ(field) settings.field = (__typeof__(settings.field))next();
    READ_FIELDS
    const uint32_t now = (uint32_t)next();
    message_count = (uint32_t)next();
    for (uint32_t which = 0; which < message_count; which++) {
        lengths[which] = (uint32_t)next();
        for (uint32_t index = 0; index < lengths[which]; index++) messages[which][index] = (uint8_t)next();
    }
    tag_start(&tag, &settings, now);
    if (settings.id_digits) run_frames(&tag);
    for (;;) {
        put(tag.state);
        put(tag.listen_from);
        put(deadline);
        if (next()) {
            const uint32_t tick = (uint32_t)next();
            tag_on_rise(&tag, tick, (uint32_t)next());
        } else {
            tag_on_deadline(&tag);
        }
    }
}
