/* What the parts of the core offer each other. */
#ifndef INTERNAL_H
#define INTERNAL_H

#include "tag.h"

#define FINE_BITS 32
#define DATA_SYMBOLS 256

/* A symbol lasts one block. REFLECT + q runs the switch's cycle, leading by q quarter turns. */
enum { ABSORB, REFLECT };

static inline uint32_t parity(uint32_t byte) { return 0x6996u >> ((byte ^ byte >> 4) & 15) & 1; }

/* The last bits_per_symbol of `bits`, the first of them highest, as a symbol. */
uint8_t modulate(const struct tag_settings *settings, uint32_t bits);

/* Returns the number of symbols. */
uint32_t packet_encode(const struct tag_settings *settings, uint8_t sequence, const uint8_t *message, uint32_t length,
                       uint8_t *symbols);

void source_start(struct source *source, const struct tag_settings *settings);
/* Have the next frame's symbols ready: after its mark there is no time to encode a packet. */
void source_prepare(struct source *source, const struct tag_settings *settings);
uint8_t source_take(struct source *source, const struct tag_settings *settings);
/* Start the packet again, after a silence has broken it. */
void source_rewind(struct source *source);

/* Queue the edges of the frame whose mark is at tag->mark_fine. */
void plan_frame(struct tag *tag);

#endif
