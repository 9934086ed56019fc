/* A backscatter tag: the core's whole interface. It has no heap, no floating point and no chip in it.
 *
 * A port calls tag_start once, and then tag_on_rise and tag_on_deadline. It supplies the port_ functions.
 * Times are ticks of a 32-bit timer that wraps. Those named *_fine have 32 more bits, of fraction.
 * bd_firmware_model/firmware/program.py is the same program, edge for edge.
 */
#ifndef TAG_H
#define TAG_H

#include <stdbool.h>
#include <stdint.h>

#define MAX_MESSAGE_BYTES 128
#define MAX_PACKET_SYMBOLS 2216 /* coded BPSK */
#define MAX_COMMAND_BYTES 32
#define ID_BYTES 12
#define REPLY_BLOCKS 80
#define DOWNLINK_BITS 432

struct address {
    uint32_t code;
    int32_t shift;
};

struct keying {
    uint32_t bits_per_symbol; /* 2 for QPSK */
    bool phase_keyed;
    bool coded;
};

/* sdr/firmware/settings.py works these out from a config.
 * In TAG_SEARCH and TAG_SLEEP a port may change the frame's length: period_fine and frame_symbols together. */
struct tag_settings {
    uint64_t period_fine; /* a frame, by a perfect clock */
    uint64_t delay_fine;  /* how late the hardware reports a mark, modulo 2^64 */
    uint32_t symbol_ticks;
    uint32_t quiet_ticks; /* a mark is a rise after so long low, */
    uint32_t hold_ticks;  /* which is then high for at least half of this time */
    uint32_t fft_size;
    uint32_t cp_length;
    uint32_t frame_symbols;
    uint32_t lead_symbols; /* from the mark to the first data symbol */
    uint32_t code_length;
    struct address address; /* of a tag without an ID */
    uint32_t inverted[8];   /* a bit for each of its chips that is -1, the first lowest */
    uint32_t id_digits;     /* 0 for none. With an ID it joins by random access, on Walsh codes. */
    uint8_t id[ID_BYTES];   /* big-endian */
    uint32_t steps;         /* loads in the switch's cycle; state `steps` is the matched load */
    struct keying keying;
    bool free_shift; /* the cycle runs on from symbol to symbol */
    bool prbs9;      /* in place of packets */
};

enum tag_state { TAG_SLEEP, TAG_SEARCH, TAG_TRIM, TAG_SEND };

struct edge {
    uint32_t tick;
    uint32_t state;
};

struct packet {
    uint32_t message_bytes; /* 0 while it is empty */
    uint32_t symbol_count;  /* 0 until it is encoded */
    uint8_t message[MAX_MESSAGE_BYTES];
    uint8_t symbols[MAX_PACKET_SYMBOLS];
};

/* The symbols to come: the packet that is going out and, near its end, the next. Two always fill a frame. */
struct source {
    struct address address;
    uint32_t packets_sent;
    uint32_t pattern; /* the next nine bits, the first lowest */
    uint32_t place;
    struct packet packets[2];
};

/* Random access, for a tag with an ID. */
struct join {
    uint32_t run, handle; /* the reader's run, and the tag's name in it */
    uint32_t last_command;
    bool owes_reply;
    uint32_t backoff, shifts, codes; /* the page */
    uint32_t page_frames;            /* for which that still holds */
    uint32_t slot_frame;
    uint32_t grant_frames;        /* for which the source's address is still its own */
    uint32_t patience_frames;     /* for which it waits its turn, and asks for none */
    bool asked, next_asks;        /* for an address, in the last reply begun and in the one prepared */
    uint32_t random, next_random; /* a draw counts only once its frame is sent */
    struct address reply_address;
    uint32_t reply_blocks_left;
    uint8_t reply[REPLY_BLOCKS];
    uint32_t downlinks, replies; /* read and begun, since the start */
};

/* A port may read it. */
struct tag {
    const struct tag_settings *settings;
    enum tag_state state;
    uint32_t listen_from; /* the comparator may be off until then, and all through TAG_SLEEP */
    uint32_t deadline;
    uint32_t marks;     /* heard since the search, up to the trim's memory */
    uint32_t missed;    /* in a row */
    uint64_t mark_fine; /* where the next is expected */
    uint64_t period_fine;
    struct source source;
    struct join join;
    bool looked; /* at the last frame's downlink */
    uint32_t look_ticks[DOWNLINK_BITS];
    uint8_t look_levels[DOWNLINK_BITS];
};

void tag_start(struct tag *tag, const struct tag_settings *settings, uint32_t now);

/* The comparator rose during `tick` after quiet_ticks low, and was high for `high_ticks` of the next hold_ticks.
 * Returns whether that was a mark. */
bool tag_on_rise(struct tag *tag, uint32_t tick, uint32_t high_ticks);

void tag_on_deadline(struct tag *tag);

/* The timer: call tag_on_deadline at this tick, in place of any earlier request. Every edge before it is queued. */
void port_set_deadline(uint32_t tick);

/* The switch: queue these edges. They come in order, as fast as the core finds them, up to a frame ahead. */
void port_switch(const struct edge *edges, uint32_t count);

/* Copy the next packet's message, and return its length. With 0 the tag absorbs, and asks again in a frame. */
uint32_t port_message(uint8_t message[MAX_MESSAGE_BYTES]);

/* The downlink: write the comparator's level, 0 or 1, at each of these ticks. Both arrays stay until the next mark. */
void port_look(const uint32_t *ticks, uint32_t count, uint8_t *levels);

/* A command has come. This is called once for each, however often the reader sends it. */
void port_command(const uint8_t *text, uint32_t length);

/* Holds across a wrap, for ticks that are less than 2^31 apart. */
static inline bool tick_before(uint32_t one, uint32_t other) { return (one - other) >> 31; }

#endif
