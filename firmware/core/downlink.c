/* The downlink's chips: when to look at the comparator, and the bytes that the looks make. */
#include "internal.h"

#define BITS_PER_SYMBOL 3
#define CHIPS_PER_BODY 8

void downlink_request(struct tag *tag, uint64_t mark_fine) {
    const struct tag_settings *settings = tag->settings;
    const uint64_t symbol_fine = tag->period_fine / settings->frame_symbols;
    const uint64_t sample_fine = symbol_fine / (settings->fft_size + settings->cp_length);
    const uint64_t chip_fine = sample_fine * settings->fft_size / CHIPS_PER_BODY;
    /* The comparator is as late for a chip as for the mark, so its delay is not taken off. */
    uint64_t first_fine = mark_fine + (settings->lead_symbols + DATA_SYMBOLS) * symbol_fine;
    first_fine += settings->cp_length * sample_fine + chip_fine / 2;
    for (uint32_t *tick = tag->look_ticks; tick < tag->look_ticks + DOWNLINK_BITS; first_fine += symbol_fine) {
        uint64_t look_fine = first_fine;
        for (int bit = 0; bit < BITS_PER_SYMBOL; bit++, look_fine += chip_fine)
            *tick++ = (uint32_t)(look_fine >> FINE_BITS);
    }
    port_look(tag->look_ticks, DOWNLINK_BITS, tag->look_levels);
}

void downlink_bytes(const struct tag *tag, uint8_t bytes[DOWNLINK_BYTES]) {
    const uint8_t *level = tag->look_levels;
    for (uint32_t index = 0; index < DOWNLINK_BYTES; index++) {
        uint32_t byte = 0;
        for (int bit = 0; bit < 8; bit++) byte = byte << 1 | *level++;
        bytes[index] = (uint8_t)byte;
    }
}
