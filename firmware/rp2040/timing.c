/* The core's timer, comparator and switch. The PIO makes and measures every edge; the CPU only has to be early. */
#include "port.h"

#define RISES 16
#define LONGEST_SLEEP_US (WATCHDOG_US / 4)
/* SWITCH is kept busy until so long after each deadline. A frame's first edge is later still. */
#define PLANNING_SYMBOLS 8
#define LONGEST_WAIT_TICKS (BIT(WAIT_BITS) / CYCLES_PER_TICK)

static const uint8_t control_codes[] = CONTROL_CODES; /* [state] */

/* A ring that DMA plays into SWITCH. It holds more than a frame. */
__attribute__((section(".noinit"))) static uint32_t words[RING_WORDS];
static volatile uint32_t words_written, words_started;
static uint32_t last_edge_tick = FIRST_TICK;

static volatile struct rise rises[RISES];
static volatile uint32_t rises_written, rises_read;

static uint32_t start_us;

/* With interrupts off, or from one. */
static void continue_dma(void) {
    if (words_started == words_written || DMA_AL1_CTRL & DMA_BUSY) return;
    uint32_t first = words_started % RING_WORDS, count = words_written - words_started;
    if (count > RING_WORDS - first) count = RING_WORDS - first;
    words_started += count;
    DMA_READ_ADDR = (uintptr_t)&words[first];
    DMA_AL1_TRANS_COUNT_TRIG = count;
}

void on_dma_done(void) {
    DMA_INTS0 = BIT(0);
    continue_dma();
}

void port_switch(const struct edge *edges, uint32_t count) {
    uint32_t written = words_written, last = last_edge_tick;
    for (const struct edge *end = edges + count; edges < end; edges++) {
        uint32_t wait = edges->tick - last - 1;
        if (wait >> 31) wait = 0; /* two edges in one tick: the second is a tick late */
        last += wait + 1;
        words[written++ % RING_WORDS] = (uint32_t)control_codes[edges->state] << WAIT_BITS | wait * CYCLES_PER_TICK;
    }
    last_edge_tick = last;
    __asm volatile("cpsid i" ::: "memory");
    words_written = written;
    continue_dma();
    __asm volatile("cpsie i" ::: "memory");
}

void port_set_deadline(uint32_t tick) {
    const struct edge still_resting = {tick + PLANNING_SYMBOLS * settings.symbol_ticks, settings.steps};
    const struct edge on_the_way = {last_edge_tick + LONGEST_WAIT_TICKS, settings.steps}; /* no sleep needs two */
    if (tick_before(on_the_way.tick, still_resting.tick)) port_switch(&on_the_way, 1);
    if (tick_before(last_edge_tick, still_resting.tick)) port_switch(&still_resting, 1);
}

/* SWITCH must have its first word. */
void timing_start(void) {
    looks_start();
    while (PIO_FSTAT & PIO_TXEMPTY(SWITCH_SM)) {}
    PIO_CTRL = BIT(SWITCH_SM) | BIT(RISE_SM) | BIT(HOLD_SM) | (settings.id_digits ? BIT(LOOK_SM) : 0);
    start_us = TIMER_RAWL;
}

/* Good to a microsecond: the timer runs from the same crystal as the PIO. */
uint32_t timing_now(void) { return FIRST_TICK + (TIMER_RAWL - start_us) * TICKS_PER_US; }

bool timing_lost(void) { return PIO_FDEBUG & (PIO_TXSTALL(SWITCH_SM) | PIO_TXSTALL(LOOK_SM)); }

void timing_stop(void) {
    PIO_CTRL = 0;
    SM_INSTR(SWITCH_SM) = LOAD(PINS, REST_CODE);
}

void on_rise(void) {
    if (PIO_FSTAT & PIO_RXEMPTY(HOLD_SM)) return;
    const uint32_t tick = PIO_RXF(RISE_SM), high_ticks = PIO_RXF(HOLD_SM), written = rises_written;
    if (written - rises_read == RISES) return;
    rises[written % RISES].tick = tick;
    rises[written % RISES].high_ticks = high_ticks;
    rises_written = written + 1;
}

bool timing_take_rise(struct rise *rise) {
    const uint32_t read = rises_read;
    if (read == rises_written) return false;
    *rise = (struct rise){rises[read % RISES].tick, rises[read % RISES].high_ticks};
    rises_read = read + 1;
    return true;
}

void on_alarm(void) { TIMER_INTR = BIT(0); }

/* Until the deadline or any interrupt. One that came since the last call has set the event that ends `wfe`. */
void timing_sleep(uint32_t deadline) {
    const uint32_t now_us = TIMER_RAWL, ticks = deadline - timing_now();
    if (ticks >> 31) return;
    const uint32_t wait_us = ticks / TICKS_PER_US + 1;
    const uint32_t wake_us = now_us + (wait_us < LONGEST_SLEEP_US ? wait_us : LONGEST_SLEEP_US);
    TIMER_ALARM0 = wake_us;
    if (tick_before(TIMER_RAWL, wake_us)) __asm volatile("wfe" ::: "memory"); /* an alarm in the past never fires */
}
