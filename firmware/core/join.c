/* Random access: what a tag with an ID makes of the downlink, and what it sends. docs/random-access.md has the rules.
 *
 * The counts in `struct join` are those of the next frame to be sent, which is two after the one last read.
 */
#include "internal.h"

#define VERSION 1
#define WHITENING_SEED 0x20000
#define LEAD_FRAMES 2
#define PAGE_FRAMES 8 /* for which a page holds */
#define SHIFTS 12     /* 1, -1, 3, -3, ..., 11, -11 */
#define PATIENCE_FRAMES 128
#define CHANCE_BITS 28
#define NO_RUN 0x10000
#define NO_MESSAGE 255
#define REPLY_FIELD_BYTES (3 + ID_BYTES)

enum { HEAD_BYTES = 8, HANDLE_BYTES = 4, GRANT_BYTES = 9, COMMAND_HEAD_BYTES = 6 };
enum { GRANT = 0x10, COMMAND = 0x20 };

static uint32_t big_endian(const uint8_t *bytes, uint32_t count) {
    uint32_t number = 0;
    while (count--) number = number << 8 | *bytes++;
    return number;
}

static uint32_t fnv1a(uint32_t hash, uint32_t byte) { return (hash ^ byte) * 0x01000193u; }

static uint32_t handle_of(const struct tag_settings *settings, uint32_t run) {
    uint32_t hash = fnv1a(fnv1a(fnv1a(0x811c9dc5u, run >> 8), run & 0xff), settings->id_digits);
    for (uint32_t index = 0; index < ID_BYTES; index++) hash = fnv1a(hash, settings->id[index]);
    return hash;
}

static uint32_t xorshift(uint32_t *state) {
    *state ^= *state << 13;
    *state ^= *state >> 17;
    return *state ^= *state << 5;
}

static uint32_t blocks_per_frame(const struct tag *tag) { return DATA_SYMBOLS / tag->settings->code_length; }

static uint32_t slot_frames(const struct tag *tag) { return (REPLY_BLOCKS - 1) / blocks_per_frame(tag) + 1; }

static void drop_grant(struct tag *tag) {
    tag->join.grant_frames = 0;
    source_rewind(&tag->source);
}

static void stop_waiting(struct join *join) {
    join->asked = false;
    join->patience_frames = 0;
}

void join_start(struct tag *tag) {
    struct join *join = &tag->join;
    const uint32_t seed = handle_of(tag->settings, 0);
    join->random = seed ? seed : 1;
    join->run = NO_RUN;
    join->owes_reply = false;
    join->last_command = join->slot_frame = join->downlinks = join->replies = 0;
    stop_waiting(join);
    join_lose_marks(tag);
}

void join_lose_marks(struct tag *tag) {
    tag->join.page_frames = tag->join.reply_blocks_left = 0;
    drop_grant(tag);
}

/* Three quarters of its echo must stay in the band. */
static bool can_use(const struct tag_settings *settings, struct address address) {
    const uint32_t size = (uint32_t)(address.shift < 0 ? -address.shift : address.shift);
    return address.code < settings->code_length && size % 2 && size < SHIFTS && size <= settings->fft_size / 4;
}

static void take_grant(struct tag *tag, const uint8_t *fields) {
    const struct address address = {fields[0], (int8_t)fields[1]};
    if (!can_use(tag->settings, address)) return;
    source_move(&tag->source, address);
    stop_waiting(&tag->join);
    tag->join.owes_reply = false;
    tag->join.grant_frames = big_endian(fields + 2, 2);
    if (!tag->join.grant_frames) drop_grant(tag);
}

/* Without a grant: the reader has no address free, and will give turns. */
static void take_acknowledgement(struct join *join) {
    join->owes_reply = false;
    if (join->asked) join->patience_frames = PATIENCE_FRAMES;
}

static void take_command(struct join *join, uint32_t sequence, const uint8_t *text, uint32_t length) {
    join->owes_reply = true;
    if (sequence != join->last_command) port_command(text, length);
    join->last_command = sequence;
}

/* Grants first, so that a command in the same frame is still answered. Records end at one that is not understood. */
static void read_records(struct tag *tag, const uint8_t *record, const uint8_t *end, uint32_t wanted_kind) {
    while (end - record > COMMAND_HEAD_BYTES) {
        const uint32_t kind = record[0] == GRANT ? GRANT : (record[0] & 0xf0) == COMMAND ? COMMAND : 0;
        const uint8_t *fields = record + 1 + HANDLE_BYTES;
        const int32_t size = kind == GRANT ? GRANT_BYTES : COMMAND_HEAD_BYTES + fields[0];
        if (!kind || size > end - record || size > COMMAND_HEAD_BYTES + MAX_COMMAND_BYTES) return;
        if (kind == wanted_kind && big_endian(record + 1, HANDLE_BYTES) == tag->join.handle) {
            if (kind == GRANT) take_grant(tag, fields);
            else take_command(&tag->join, record[0] & 15, fields + 1, fields[0]);
        }
        record += size;
    }
}

void join_read(struct tag *tag, uint8_t bytes[DOWNLINK_BYTES]) {
    struct join *join = &tag->join;
    const uint32_t checked = DOWNLINK_BYTES - CRC_BYTES;
    whiten(bytes, DOWNLINK_BYTES, WHITENING_SEED);
    const uint32_t records = HEAD_BYTES + HANDLE_BYTES * (bytes[0] & 15u);
    if (crc32(0, bytes, DOWNLINK_BYTES) != CRC32_RESIDUE || bytes[0] >> 4 != VERSION || records > checked) return;

    join->downlinks++;
    join->page_frames = PAGE_FRAMES;
    join->slot_frame = (bytes[3] + (uint32_t)LEAD_FRAMES) % slot_frames(tag);
    join->backoff = bytes[4];
    join->shifts = big_endian(bytes + 5, 2) % (1 << SHIFTS);
    join->codes = bytes[7];
    const uint32_t run = big_endian(bytes + 1, 2);
    if (run != join->run) {
        join->run = run;
        join->handle = handle_of(tag->settings, run);
        join->last_command = 0;
        join->owes_reply = true;
        stop_waiting(join);
        drop_grant(tag);
    }
    for (uint32_t place = HEAD_BYTES; place < records; place += HANDLE_BYTES)
        if (big_endian(bytes + place, HANDLE_BYTES) == join->handle) take_acknowledgement(join);
    read_records(tag, bytes + records, bytes + checked, GRANT);
    read_records(tag, bytes + records, bytes + checked, COMMAND);
}

static struct address draw_address(const struct join *join, uint32_t random) {
    int32_t offered[SHIFTS];
    uint32_t count = 0;
    for (int32_t bit = 0; bit < SHIFTS; bit++)
        if (join->shifts >> bit & 1) offered[count++] = bit % 2 ? -bit : bit + 1;
    return (struct address){1 + ((random & 0xffff) * join->codes >> 16), offered[(random >> 16) * count >> 16]};
}

static void encode_reply(struct tag *tag, uint8_t nonce) {
    const struct tag_settings *settings = tag->settings;
    const uint32_t modulation = settings->keying.phase_keyed ? settings->keying.bits_per_symbol : 0;
    uint8_t fields[REPLY_FIELD_BYTES];
    fields[0] = (uint8_t)(modulation << 6 | (uint32_t)settings->keying.coded << 5 | settings->id_digits);
    fields[1] = (uint8_t)tag->join.last_command;
    fields[2] = tag->join.next_asks ? (uint8_t)source_packet(&tag->source)->message_bytes : NO_MESSAGE;
    for (uint32_t index = 0; index < ID_BYTES; index++) fields[3 + index] = settings->id[index];
    reply_encode(tag->join.reply_address, nonce, fields, REPLY_FIELD_BYTES, tag->join.reply);
}

void join_prepare(struct tag *tag) {
    struct join *join = &tag->join;
    join->next_random = join->random;
    if (join->reply_blocks_left || join->slot_frame || !join->page_frames || tag->source.place) return;
    join->next_asks = source_packet(&tag->source)->symbol_count > join->grant_frames * blocks_per_frame(tag);
    const bool has_reason = join->owes_reply || (join->next_asks && !join->patience_frames);
    if (!has_reason || !join->shifts || !join->codes) return;
    const uint32_t random = xorshift(&join->next_random);
    const uint32_t chance = (16 - join->backoff % 8) << (CHANCE_BITS - 4) >> join->backoff / 8;
    if (random >> (32 - CHANCE_BITS) >= chance) return;
    join->reply_address = draw_address(join, xorshift(&join->next_random));
    if (!can_use(tag->settings, join->reply_address)) return;
    join->reply_blocks_left = REPLY_BLOCKS;
    encode_reply(tag, (uint8_t)random);
}

const struct address *join_take_frame(struct tag *tag, uint8_t *symbols) {
    struct join *join = &tag->join;
    struct source *source = &tag->source;
    const uint32_t blocks = blocks_per_frame(tag), granted_blocks = join->grant_frames * blocks;
    const bool replying = join->reply_blocks_left;
    if (join->reply_blocks_left == REPLY_BLOCKS) {
        join->replies++;
        join->asked = join->next_asks;
    }
    for (uint32_t block = 0; block < blocks; block++) {
        if (replying) {
            symbols[block] = join->reply_blocks_left ? join->reply[REPLY_BLOCKS - join->reply_blocks_left--] : ABSORB;
        } else {
            const bool may_begin = !join->owes_reply && block + source_packet(source)->symbol_count <= granted_blocks;
            symbols[block] = source->place || may_begin ? source_take(source, tag->settings) : ABSORB;
        }
    }
    join->random = join->next_random;
    if (++join->slot_frame == slot_frames(tag)) join->slot_frame = 0;
    if (join->page_frames) join->page_frames--;
    if (join->patience_frames) join->patience_frames--;
    if (join->grant_frames && !--join->grant_frames) drop_grant(tag);
    return replying ? &join->reply_address : &source->address;
}
