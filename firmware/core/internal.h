/* What the parts of the core offer each other. */
#ifndef INTERNAL_H
#define INTERNAL_H

#include "tag.h"

#define FINE_BITS 32
#define DATA_SYMBOLS 256
#define MOST_BLOCKS (DATA_SYMBOLS / 4) /* in a frame */
#define DOWNLINK_BYTES (DOWNLINK_BITS / 8)
#define CRC_BYTES 4
#define CRC32_RESIDUE 0x2144df1cu /* of any bytes that end with their own CRC */

/* A symbol lasts one block. REFLECT + q runs the switch's cycle, leading by q quarter turns. */
enum { ABSORB, REFLECT };

static inline uint32_t parity(uint32_t byte) { return 0x6996u >> ((byte ^ byte >> 4) & 15) & 1; }

/* packet.c */

void whiten(uint8_t *bytes, uint32_t count, uint32_t state);
/* As zlib's: `crc` is that of the bytes before. */
uint32_t crc32(uint32_t crc, const uint8_t *bytes, uint32_t count);
/* The last bits_per_symbol of `bits`, the first of them highest, as a symbol. */
uint8_t modulate(const struct keying *keying, uint32_t bits);
/* From its message to its symbols. */
void packet_encode(struct packet *packet, const struct keying *keying, struct address address, uint8_t sequence);
void reply_encode(struct address address, uint8_t nonce, const uint8_t *fields, uint32_t count, uint8_t *symbols);

/* source.c */

void source_start(struct source *source, const struct tag_settings *settings);
/* Have the next frame's symbols ready. */
void source_prepare(struct source *source, const struct tag_settings *settings);
uint8_t source_take(struct source *source, const struct tag_settings *settings);
/* Start the packet again, after a silence has broken it. */
void source_rewind(struct source *source);
/* Send on this address from now on. On a new one the packet starts again, and must be prepared again. */
void source_move(struct source *source, struct address address);
/* The one that is going out, or is next to. */
static inline struct packet *source_packet(struct source *source) { return &source->packets[source->packets_sent % 2]; }

/* join.c. For each frame: read the downlink of two frames before, if any; prepare the source; prepare; take. */

void join_start(struct tag *tag);
/* The bytes are as on the air, and are overwritten. */
void join_read(struct tag *tag, uint8_t bytes[DOWNLINK_BYTES]);
void join_prepare(struct tag *tag);
/* Writes a symbol for each block, and returns the address to send them on. */
const struct address *join_take_frame(struct tag *tag, uint8_t *symbols);
/* Also for a tag without an ID, whose packet starts again. */
void join_lose_marks(struct tag *tag);

/* downlink.c */

void downlink_request(struct tag *tag, uint64_t mark_fine);
/* What the last request gave. */
void downlink_bytes(const struct tag *tag, uint8_t bytes[DOWNLINK_BYTES]);

/* schedule.c */

/* Queue the edges of the frame whose mark is at tag->mark_fine. `symbols` has one for each block. */
void plan_frame(const struct tag *tag, struct address address, const uint8_t *symbols);

#endif
