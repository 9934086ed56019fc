/* The symbols that a tag has to send: its messages in packets, or the prbs9 pattern. Packet n is in slot n % 2. */
#include "internal.h"

#define PATTERN_BITS 511
#define PATTERN_STRIDE_BITS 37 /* each shift starts elsewhere, so that tags which share a code are not in lockstep */

static uint32_t pattern_bit(struct source *source) {
    uint32_t bits = source->pattern;
    source->pattern = bits >> 1 | ((bits ^ bits >> 4) & 1) << 8;
    return bits & 1;
}

void source_start(struct source *source, const struct tag_settings *settings) {
    source->packets_sent = source->place = source->lengths[0] = source->lengths[1] = 0;
    source->pattern = 0x1ff;
    uint32_t skipped = PATTERN_STRIDE_BITS * (uint32_t)(settings->shift - 1 + 2 * PATTERN_BITS) % PATTERN_BITS;
    while (skipped--) pattern_bit(source);
}

void source_prepare(struct source *source, const struct tag_settings *settings) {
    if (settings->prbs9) return;
    uint32_t ready = 0;
    for (uint32_t number = source->packets_sent; number != source->packets_sent + 2; number++) {
        if (ready >= source->place + DATA_SYMBOLS / settings->code_length) return;
        if (!source->lengths[number % 2]) {
            uint8_t message[MAX_MESSAGE_BYTES];
            uint32_t length = port_message(message);
            if (!length) return;
            source->lengths[number % 2] =
                packet_encode(settings, (uint8_t)number, message, length, source->packets[number % 2]);
        }
        ready += source->lengths[number % 2];
    }
}

uint8_t source_take(struct source *source, const struct tag_settings *settings) {
    if (settings->prbs9) {
        uint32_t bits = pattern_bit(source);
        return modulate(settings, settings->bits_per_symbol == 2 ? bits << 1 | pattern_bit(source) : bits);
    }
    const uint32_t slot = source->packets_sent % 2;
    if (!source->lengths[slot]) return ABSORB;
    const uint8_t symbol = source->packets[slot][source->place++];
    if (source->place == source->lengths[slot]) {
        source->lengths[slot] = source->place = 0;
        source->packets_sent++;
    }
    return symbol;
}

void source_rewind(struct source *source) { source->place = 0; }
