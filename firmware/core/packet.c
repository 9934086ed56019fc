/* Packets as symbols. docs/tags.md and docs/phase-keying.md give the formats. */
#include "internal.h"

#define ON_OFF_SYNC 0xa66bc1u
#define ON_OFF_SYNC_BITS 24
#define PHASE_SYNC_BYTES 4
#define PHASE_VERSION 1
#define HEADER_BYTES 3
#define CRC_BYTES 4
#define TAIL_BITS 6
#define INTERLEAVER_STRIDE 13

struct writer {
    const struct tag_settings *settings;
    uint8_t *next;
    uint32_t bits, count; /* towards the next symbol */
};

uint8_t modulate(const struct tag_settings *settings, uint32_t bits) {
    uint32_t last = bits & 1, first = bits >> (settings->bits_per_symbol - 1) & 1;
    if (!settings->phase_keyed) return last ? REFLECT : ABSORB;
    return (uint8_t)(REFLECT + 2 * first + (first ^ last));
}

static void put_bit(struct writer *writer, uint32_t bit) {
    writer->bits = writer->bits << 1 | bit;
    if (++writer->count < writer->settings->bits_per_symbol) return;
    *writer->next++ = modulate(writer->settings, writer->bits);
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
    if (!writer->settings->coded) {
        for (uint32_t index = 0; index < 8 * count; index++) put_bit(writer, bit_at(bytes, index));
        return;
    }
    for (uint32_t first = 0; first < INTERLEAVER_STRIDE; first++)
        for (uint32_t index = first; index < 2 * (8 * count + TAIL_BITS); index += INTERLEAVER_STRIDE)
            put_bit(writer, coded_bit(bytes, count, index));
}

static void whiten(uint8_t *bytes, uint32_t count, uint32_t state) {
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

/* As zlib's: `crc` is that of the bytes before. */
static uint32_t crc32(uint32_t crc, const uint8_t *bytes, uint32_t count) {
    crc = ~crc;
    for (uint32_t index = 0; index < count; index++) {
        crc ^= bytes[index];
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0xedb88320u : 0);
    }
    return ~crc;
}

static void put_sync(struct writer *writer, uint32_t header_seed) {
    if (!writer->settings->phase_keyed) {
        for (int bit = ON_OFF_SYNC_BITS - 1; bit >= 0; bit--) put_bit(writer, ON_OFF_SYNC >> bit & 1);
        return;
    }
    uint8_t word[PHASE_SYNC_BYTES] = {0};
    whiten(word, PHASE_SYNC_BYTES, header_seed | PHASE_VERSION);
    for (uint32_t bit = 0; bit < 8 * PHASE_SYNC_BYTES; bit++)
        *writer->next++ = bit_at(word, bit) ? REFLECT + 2 : REFLECT;
}

uint32_t packet_encode(const struct tag_settings *settings, uint8_t sequence, const uint8_t *message, uint32_t length,
                       uint8_t *symbols) {
    const uint32_t salt = (uint32_t)(settings->shift - 1) << 16, seed = salt | settings->code << 8;
    struct writer writer = {settings, symbols, 0, 0};
    put_sync(&writer, seed | 0x10000);

    uint8_t header[HEADER_BYTES] = {(uint8_t)length, sequence, crc8(crc8(0, (uint8_t)length), sequence)};
    whiten(header, HEADER_BYTES, seed | 0x10000);
    put_bytes(&writer, header, HEADER_BYTES);

    const uint8_t unsent[] = {(uint8_t)settings->code, (uint8_t)length, sequence};
    const uint32_t crc = crc32(crc32(salt, unsent, sizeof unsent), message, length);
    uint8_t body[MAX_MESSAGE_BYTES + CRC_BYTES];
    for (uint32_t index = 0; index < length; index++) body[index] = message[index];
    for (uint32_t index = 0; index < CRC_BYTES; index++) body[length + index] = (uint8_t)(crc >> 8 * index);
    whiten(body, length + CRC_BYTES, seed | sequence);
    put_bytes(&writer, body, length + CRC_BYTES);
    return (uint32_t)(writer.next - symbols);
}
