/* The states, and the trim of the clock.
 *
 *   SEARCH --mark--> TRIM --two more marks, evenly spaced--> SEND
 *   SEARCH --no mark for a frame--> SLEEP --> SEARCH
 *   TRIM --a mark missed--> SEARCH <--two marks missed in a row-- SEND
 */
#include "internal.h"

#define MARKS_TO_SEND 3
#define MEMORY_MARKS 16
#define COASTED_FRAMES 1
#define SLEEP_FRAMES 8
#define CLOCK_TOLERANCE_PERCENT 12
#define GAP_SYMBOLS 2

static uint32_t nominal_period(const struct tag *tag) { return (uint32_t)(tag->settings->period_fine >> FINE_BITS); }

static uint32_t tolerance(const struct tag *tag) { return nominal_period(tag) * CLOCK_TOLERANCE_PERCENT / 100; }

/* floor(value * times / by), where value and the result are signed, modulo 2^64. */
static uint64_t scale(uint64_t value, uint32_t times, uint32_t by) {
    uint64_t product = value * times;
    return product >> 63 ? ~(~product / by) : product / by;
}

static void await(struct tag *tag, uint32_t listen_from, uint32_t deadline) {
    tag->listen_from = listen_from;
    tag->deadline = deadline;
    port_set_deadline(deadline);
}

/* After a mark there is no time to encode anything, so that is done a frame ahead. */
static void prepare(struct tag *tag) {
    source_prepare(&tag->source, tag->settings);
    if (tag->settings->id_digits) join_prepare(tag);
}

/* Asks for the downlink of the frame with this mark, and reads that of the frame before. */
static void listen(struct tag *tag, uint64_t mark_fine) {
    uint8_t bytes[DOWNLINK_BYTES];
    const bool looked = tag->looked;
    if (looked) downlink_bytes(tag, bytes);
    downlink_request(tag, mark_fine);
    tag->looked = true;
    if (looked) join_read(tag, bytes);
}

static void send_frame(struct tag *tag) {
    const struct tag_settings *settings = tag->settings;
    uint8_t symbols[MOST_BLOCKS];
    const struct address *address = &settings->address;
    if (settings->id_digits) {
        address = join_take_frame(tag, symbols);
    } else {
        const uint32_t blocks = DATA_SYMBOLS / settings->code_length;
        for (uint32_t block = 0; block < blocks; block++) symbols[block] = source_take(&tag->source, settings);
    }
    plan_frame(tag, *address, symbols);
}

static void search(struct tag *tag, uint32_t now) {
    tag->state = TAG_SEARCH;
    tag->marks = tag->missed = 0;
    tag->looked = false;
    join_lose_marks(tag);
    await(tag, now, now + nominal_period(tag) + tolerance(tag) + (GAP_SYMBOLS + 1) * tag->settings->symbol_ticks);
    prepare(tag);
}

static void begin_frame(struct tag *tag) {
    const uint64_t mark_fine = tag->mark_fine;
    if (tag->state == TAG_SEND) send_frame(tag);
    tag->mark_fine += tag->period_fine;
    /* The mark needs 1.25 symbols of quiet before it and 0.5 after, so this takes it a quarter symbol either way. */
    uint32_t expected = (uint32_t)(tag->mark_fine >> FINE_BITS), doubt = tag->marks == 1 ? tolerance(tag) : 0;
    uint32_t symbol_ticks = tag->settings->symbol_ticks;
    await(tag, expected - doubt - symbol_ticks * 3 / 2, expected + doubt + symbol_ticks * 3 / 4);
    if (tag->state == TAG_SEND && tag->settings->id_digits) listen(tag, mark_fine);
    prepare(tag);
}

static void on_mark(struct tag *tag, uint32_t tick) {
    uint64_t heard_fine = (uint64_t)tick << FINE_BITS | 1u << (FINE_BITS - 1);
    uint32_t count = tag->marks < MEMORY_MARKS ? ++tag->marks : MEMORY_MARKS;
    tag->missed = 0;
    if (count == 1) {
        tag->mark_fine = heard_fine;
        tag->period_fine = tag->settings->period_fine;
    } else {
        /* With these gains the two updates are the least-squares line through the last `count` marks. */
        uint64_t error_fine = heard_fine - tag->mark_fine;
        tag->mark_fine += scale(error_fine, 4 * count - 2, count * (count + 1));
        tag->period_fine += scale(error_fine, 6, count * (count + 1));
    }
    tag->state = count >= MARKS_TO_SEND ? TAG_SEND : TAG_TRIM;
    begin_frame(tag);
}

void tag_start(struct tag *tag, const struct tag_settings *settings, uint32_t now) {
    tag->settings = settings;
    tag->mark_fine = 0;
    tag->period_fine = settings->period_fine;
    source_start(&tag->source, settings);
    join_start(tag);
    search(tag, now);
}

bool tag_on_rise(struct tag *tag, uint32_t tick, uint32_t high_ticks) {
    const struct tag_settings *settings = tag->settings;
    if (tag->state == TAG_SLEEP || 2 * high_ticks < settings->hold_ticks) return false;
    if (tick_before(tick - settings->quiet_ticks, tag->listen_from)) return false;
    if (tick_before(tag->deadline, tick + settings->hold_ticks)) return false;
    on_mark(tag, tick);
    return true;
}

void tag_on_deadline(struct tag *tag) {
    if (tag->state == TAG_SEND && tag->missed < COASTED_FRAMES) {
        tag->missed++;
        begin_frame(tag);
    } else if (tag->state == TAG_SEARCH) {
        uint32_t wake = tag->deadline + SLEEP_FRAMES * nominal_period(tag);
        tag->state = TAG_SLEEP;
        await(tag, wake, wake);
    } else {
        search(tag, tag->deadline);
    }
}
