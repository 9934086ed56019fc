/* The symbols that a tag has to send: its messages in packets, or the prbs9 pattern. Packet n is in slot n % 2. */
#include "internal.h"

#define PATTERN_BITS 511
#define PATTERN_STRIDE_BITS 37 /* each shift starts elsewhere, so that tags which share a code are not in lockstep */

static uint32_t pattern_bit(struct source *source) {
    uint32_t bits = source->pattern;
    source->pattern = bits >> 1 | ((bits ^ bits >> 4) & 1) << 8;
    return bits & 1;
}

static void empty(struct packet *packet) { packet->message_bytes = packet->symbol_count = 0; }

void source_start(struct source *source, const struct tag_settings *settings) {
    source->address = settings->address;
    source->packets_sent = source->place = 0;
    empty(&source->packets[0]);
    empty(&source->packets[1]);
    source->pattern = 0x1ff;
    uint32_t skipped = PATTERN_STRIDE_BITS * (uint32_t)(source->address.shift - 1 + 2 * PATTERN_BITS) % PATTERN_BITS;
    while (skipped--) pattern_bit(source);
}

void source_prepare(struct source *source, const struct tag_settings *settings) {
    if (settings->prbs9) return;
    uint32_t ready = 0;
    for (uint32_t number = source->packets_sent; number != source->packets_sent + 2; number++) {
        if (ready >= source->place + DATA_SYMBOLS / settings->code_length) return;
        struct packet *packet = &source->packets[number % 2];
        if (!packet->message_bytes) packet->message_bytes = port_message(packet->message);
        if (!packet->message_bytes) return;
        if (!packet->symbol_count) packet_encode(packet, &settings->keying, source->address, (uint8_t)number);
        ready += packet->symbol_count;
    }
}

uint8_t source_take(struct source *source, const struct tag_settings *settings) {
    if (settings->prbs9) {
        uint32_t bits = pattern_bit(source);
        if (settings->keying.bits_per_symbol == 2) bits = bits << 1 | pattern_bit(source);
        return modulate(&settings->keying, bits);
    }
    struct packet *packet = source_packet(source);
    if (!packet->symbol_count) return ABSORB;
    const uint8_t symbol = packet->symbols[source->place++];
    if (source->place == packet->symbol_count) {
        empty(packet);
        source->place = 0;
        source->packets_sent++;
    }
    return symbol;
}

void source_rewind(struct source *source) { source->place = 0; }

void source_move(struct source *source, struct address address) {
    if (address.code == source->address.code && address.shift == source->address.shift) return;
    source->address = address;
    source->place = source->packets[0].symbol_count = source->packets[1].symbol_count = 0;
}
