/* What the parts of the RP2040 port offer each other. `ofc firmware` writes settings.h.
 *
 * boot.c enters main.c, which calls the rest. None calls back: setup.c only lists the interrupts' handlers, on_*.
 */
#ifndef PORT_H
#define PORT_H

#include "pio.h"
#include "registers.h"
#include "settings.h"
#include "tag.h"

#define CRYSTAL_MHZ 12
#define SYSTEM_MHZ 96
#define TICKS_PER_US (SYSTEM_MHZ / CYCLES_PER_TICK)
/* The ticks wrap 70 ms after the start, so that a fault there cannot hide for three minutes. */
#define FIRST_TICK (0u - 70000 * TICKS_PER_US)
#define WATCHDOG_US 200000

/* main.c */
_Noreturn void run_tag(void);

/* setup.c */
extern struct tag_settings settings;
void start_peripherals(void);

/* timing.c */
struct rise {
    uint32_t tick, high_ticks;
};
void timing_start(void);
uint32_t timing_now(void);
bool timing_take_rise(struct rise *rise);
bool timing_lost(void);
void timing_stop(void);
void timing_sleep(uint32_t deadline);
void on_alarm(void);
void on_rise(void);
void on_dma_done(void);

/* looks.c */
void looks_start(void);
void on_look(void);

/* console.c */
void print(const char *text);
void print_safely(const uint8_t *text, uint32_t length);
void print_number(int32_t number);
void console_send(void);
uint32_t console_take_line(uint8_t line[MAX_MESSAGE_BYTES]);
uint32_t console_refused_lines(void);
uint32_t format_number(int32_t number, char *text);
void on_uart(void);

/* messages.c */
uint32_t format_temperature(char *text);

/* Twice, for the counter steps by two (erratum RP2040-E1). */
static inline void feed_watchdog(void) { WATCHDOG_LOAD = 2 * WATCHDOG_US; }

/* Keeps the compiler from moving memory accesses across it. */
static inline void barrier(void) { __asm volatile("" ::: "memory"); }

#endif
