/* Samples the comparator at the ticks that the core asks for. Only a tag with an ID starts this machine.
 *
 * LOOK keeps time only while it has words, so each sample's interrupt queues another: a wanted or an idle one.
 */
#include "port.h"

#define QUEUED_LOOKS 4 /* the depth of a FIFO */
#define IDLE_SYMBOLS 8 /* so a request must come 32 symbols ahead */

static const uint32_t *next_tick, *ticks_end;
static uint8_t *next_level;
static uint32_t last_tick = FIRST_TICK;
static uint32_t wanted; /* a bit for each queued look, the newest lowest */

static void queue_look(void) {
    const bool idle = next_tick == ticks_end;
    uint32_t ticks = idle ? IDLE_SYMBOLS * settings.symbol_ticks : *next_tick++ - last_tick;
    if (ticks >> 31 || ticks < LOOK_LEAST_TICKS) ticks = LOOK_LEAST_TICKS; /* too late: the CRC will fail */
    last_tick += ticks;
    wanted = wanted << 1 | !idle;
    PIO_TXF(LOOK_SM) = ticks * CYCLES_PER_TICK - LOOK_CYCLES;
}

void looks_start(void) {
    for (int look = 0; look < QUEUED_LOOKS; look++) queue_look();
}

void on_look(void) {
    while (!(PIO_FSTAT & PIO_RXEMPTY(LOOK_SM))) {
        const uint32_t pins = PIO_RXF(LOOK_SM);
        if (wanted & BIT(QUEUED_LOOKS - 1)) *next_level++ = pins & 1;
        queue_look();
    }
}

void port_look(const uint32_t *ticks, uint32_t count, uint8_t *levels) {
    __asm volatile("cpsid i" ::: "memory");
    next_tick = ticks;
    ticks_end = ticks + count;
    next_level = levels;
    wanted = 0;
    __asm volatile("cpsie i" ::: "memory");
}
