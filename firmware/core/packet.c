/* Packets as symbols. docs/tag-protocol.md, phase-keying.md and random-access.md give the formats. */
#include "internal.h"

#define ON_OFF_SYNC 0xa66bc1u
#define ON_OFF_SYNC_BITS 24
#define PHASE_SYNC_BYTES 4
#define PHASE_VERSION 1
#define HEADER_BYTES 3
#define TAIL_BITS 6
#define INTERLEAVER_STRIDE 13

struct writer {
    const struct keying *keying;
    uint8_t *next;
    uint32_t bits, count; /* towards the next symbol */
};

uint8_t modulate(const struct keying *keying, uint32_t bits) {
    uint32_t last = bits & 1, first = bits >> (keying->bits_per_symbol - 1) & 1;
    if (!keying->phase_keyed) return last ? REFLECT : ABSORB;
    return (uint8_t)(REFLECT + 2 * first + (first ^ last));
}

static void put_bit(struct writer *writer, uint32_t bit) {
    writer->bits = writer->bits << 1 | bit;
    if (++writer->count < writer->keying->bits_per_symbol) return;
    *writer->next++ = modulate(writer->keying, writer->bits);
    writer->count = 0;
}

static uint32_t bit_at(const uint8_t *bytes, uint32_t index) {
    return (uint32_t)bytes[index / 8] >> (7 - index % 8) & 1;
}

/* Coded bit `index`, by the generators 133 and 171 octal, of bytes that have zeros before and after them. */
static uint32_t coded_bit(const uint8_t *bytes, uint32_t count, uint32_t index) {
    uint32_t newest = index / 2, byte = newest / 8;
    uint32_t pair = (byte ? (uint32_t)bytes[byte - 1] << 8 : 0) | (byte < count ? bytes[byte] : 0u);
    uint32_t taps = pair >> (7 - newest % 8) & (index % 2 ? 0117 : 0155); /* reversed: the newest bit is lowest */
    return parity(taps);
}

static void put_bytes(struct writer *writer, const uint8_t *bytes, uint32_t count) {
    if (!writer->keying->coded) {
        for (uint32_t index = 0; index < 8 * count; index++) put_bit(writer, bit_at(bytes, index));
        return;
    }
    for (uint32_t first = 0; first < INTERLEAVER_STRIDE; first++)
        for (uint32_t index = first; index < 2 * (8 * count + TAIL_BITS); index += INTERLEAVER_STRIDE)
            put_bit(writer, coded_bit(bytes, count, index));
}

void whiten(uint8_t *bytes, uint32_t count, uint32_t state) {
    for (uint32_t index = 0; index < count; index++) {
        state = 1664525u * state + 1013904223u;
        bytes[index] ^= (uint8_t)(state >> 24);
    }
}

static uint8_t crc8(uint8_t crc, uint8_t byte) {
    crc ^= byte;
    for (int bit = 0; bit < 8; bit++) crc = (uint8_t)(crc << 1 ^ (crc & 0x80 ? 0x07 : 0));
    return crc;
}

uint32_t crc32(uint32_t crc, const uint8_t *bytes, uint32_t count) {
    crc = ~crc;
    for (uint32_t index = 0; index < count; index++) {
        crc ^= bytes[index];
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0xedb88320u : 0);
    }
    return ~crc;
}

static void put_sync(struct writer *writer, uint32_t header_seed) {
    if (!writer->keying->phase_keyed) {
        for (int bit = ON_OFF_SYNC_BITS - 1; bit >= 0; bit--) put_bit(writer, ON_OFF_SYNC >> bit & 1);
        return;
    }
    uint8_t word[PHASE_SYNC_BYTES] = {0};
    whiten(word, PHASE_SYNC_BYTES, header_seed | PHASE_VERSION);
    for (uint32_t bit = 0; bit < 8 * PHASE_SYNC_BYTES; bit++)
        *writer->next++ = bit_at(word, bit) ? REFLECT + 2 : REFLECT;
}

static uint32_t salt_of(struct address address) { return (uint32_t)(address.shift - 1) << 16; }

static uint32_t seed_of(struct address address) { return salt_of(address) | address.code << 8; }

static void put_body(struct writer *writer, struct address address, uint8_t sequence, const uint8_t *message,
                     uint32_t length) {
    const uint8_t unsent[] = {(uint8_t)address.code, (uint8_t)length, sequence};
    const uint32_t crc = crc32(crc32(salt_of(address), unsent, sizeof unsent), message, length);
    uint8_t body[MAX_MESSAGE_BYTES + CRC_BYTES];
    for (uint32_t index = 0; index < length; index++) body[index] = message[index];
    for (uint32_t index = 0; index < CRC_BYTES; index++) body[length + index] = (uint8_t)(crc >> 8 * index);
    whiten(body, length + CRC_BYTES, seed_of(address) | sequence);
    put_bytes(writer, body, length + CRC_BYTES);
}

void packet_encode(struct packet *packet, const struct keying *keying, struct address address, uint8_t sequence) {
    const uint32_t header_seed = seed_of(address) | 0x10000;
    const uint8_t length = (uint8_t)packet->message_bytes;
    struct writer writer = {keying, packet->symbols, 0, 0};
    put_sync(&writer, header_seed);
    uint8_t header[HEADER_BYTES] = {length, sequence, crc8(crc8(0, length), sequence)};
    whiten(header, HEADER_BYTES, header_seed);
    put_bytes(&writer, header, HEADER_BYTES);
    put_body(&writer, address, sequence, packet->message, length);
    packet->symbol_count = (uint32_t)(writer.next - packet->symbols);
}

void reply_encode(struct address address, uint8_t nonce, const uint8_t *fields, uint32_t count, uint8_t *symbols) {
    static const struct keying qpsk = {.bits_per_symbol = 2, .phase_keyed = true};
    struct writer writer = {&qpsk, symbols, 0, 0};
    put_bytes(&writer, &nonce, 1);
    put_body(&writer, address, nonce, fields, count);
}
