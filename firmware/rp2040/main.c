/* A tag on the Raspberry Pi Pico. It has never run on a real one: see docs/firmware.md. */
#include "port.h"

#define REPORT_US 1000000

__attribute__((section(".noinit"))) static struct tag tag;
static uint32_t rises, marks, missed;

/* Counts go round after nine digits. */
static void print_count(const char *name, uint32_t count) {
    print(name);
    print_number((int32_t)(count % 1000000000));
}

static bool is_acknowledged(void) { return tag.join.downlinks && !tag.join.owes_reply; }

/* Each second, and when it starts or stops sending, is acknowledged, or gains or loses an address. */
static void report(void) {
    static const char *const names[] = {"sleep", "search", "trim", "send"};
    static uint32_t last_us, last_flags;
    const bool sending = tag.state == TAG_SEND;
    const uint32_t flags = sending | (uint32_t)is_acknowledged() << 1 | (uint32_t)!!tag.join.grant_frames << 2;
    if (flags == last_flags && TIMER_RAWL - last_us < REPORT_US) return;
    last_flags = flags;
    last_us = TIMER_RAWL;
    print(names[tag.state]);
    print_count(" rises=", rises);
    print_count(" marks=", marks);
    print_count(" missed=", missed);
    print_count(" packets=", tag.source.packets_sent);
    print_count(" refused_lines=", console_refused_lines());
    if (settings.id_digits) {
        print_count(" downlinks=", tag.join.downlinks);
        print_count(" replies=", tag.join.replies);
        print_count(" acknowledged=", is_acknowledged());
        if (tag.join.grant_frames) {
            print_count(" address=", tag.source.address.code);
            print("@");
            print_number(tag.source.address.shift);
        }
    }
    if (sending) {
        print(" trim_ppm=");
        print_number((int32_t)(tag.period_fine / (settings.period_fine / 1000000)) - 1000000);
    }
    char temperature[16];
    temperature[format_temperature(temperature)] = 0;
    print(" chip=");
    print(temperature);
    print("\r\n");
}

/* A tag without an ID works on links with and without a downlink. It tells them apart by the time between marks. */
static void follow_frame_length(const struct rise *rise) {
    static const struct {
        uint32_t symbols;
        uint64_t period_fine;
    } frames[] = FRAME_LENGTHS;
    static uint32_t last_tick;
    if (2 * rise->high_ticks < settings.hold_ticks) return;
    const uint32_t ticks = rise->tick - last_tick;
    last_tick = rise->tick;
    if (tag.state != TAG_SEARCH && tag.state != TAG_SLEEP) return;
    for (uint32_t which = 0; which < sizeof frames / sizeof *frames; which++) {
        const uint32_t period = (uint32_t)(frames[which].period_fine >> 32), tolerance = period / 8;
        if (ticks < period - tolerance || ticks > period + tolerance) continue;
        settings.frame_symbols = frames[which].symbols;
        settings.period_fine = frames[which].period_fine;
    }
}

/* Only after a mark or a deadline is there sure to be time for a report. */
_Noreturn void run_tag(void) {
    start_peripherals();
    print("\r\n" BANNER "\r\n");
    tag_start(&tag, &settings, FIRST_TICK);
    timing_start();
    while (!timing_lost()) {
        feed_watchdog();
        const uint32_t now = timing_now();
        struct rise rise;
        if (timing_take_rise(&rise)) {
            rises++;
            follow_frame_length(&rise);
            if (tag_on_rise(&tag, rise.tick, rise.high_ticks)) {
                marks++;
                report();
            }
        } else if (!tick_before(now, tag.deadline)) {
            missed += tag.state == TAG_SEND;
            tag_on_deadline(&tag);
            report();
        } else {
            console_send();
            timing_sleep(tag.deadline);
        }
    }
    /* Its edges would now be late, and spoil other tags' codes. Rest, and wait for the watchdog. */
    timing_stop();
    print("fault: the switch ran out of edges\r\n");
    for (;;) {
        console_send();
        timing_sleep(timing_now() + 1000 * TICKS_PER_US);
    }
}
