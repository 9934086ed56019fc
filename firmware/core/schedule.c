/* From a frame's symbols to the switch's edges. A step of the cycle is fft_size units, so every edge is on a unit. */
#include "internal.h"

#define BATCH_EDGES 16

struct plan {
    uint64_t step_fine;
    uint32_t steps;
    uint32_t stride; /* what a step adds to the state, modulo `steps` */
    uint32_t held;
    uint32_t count;
    struct edge edges[BATCH_EDGES];
};

static void flush(struct plan *plan) {
    if (plan->count) port_switch(plan->edges, plan->count);
    plan->count = 0;
}

/* Times here carry half a tick more, so that dropping the fraction rounds them. */
static void add_edge(struct plan *plan, uint64_t time_fine, uint32_t state) {
    plan->edges[plan->count++] = (struct edge){(uint32_t)(time_fine >> FINE_BITS), state};
    if (plan->count == BATCH_EDGES) flush(plan);
}

/* A symbol's inner edges. Each takes up the rounding error of the last, as the echo's phase follows their mean. */
static void add_steps(struct plan *plan, uint64_t time_fine, uint32_t count) {
    uint32_t state = plan->held, fraction = 1u << 31;
    for (; count; count--, time_fine += plan->step_fine) {
        uint64_t wanted_fine = time_fine + fraction - (1u << 31);
        fraction = (uint32_t)wanted_fine;
        state += plan->stride;
        if (state >= plan->steps) state -= plan->steps;
        add_edge(plan, wanted_fine, state);
    }
    plan->held = state;
}

static void hold(struct plan *plan, uint64_t time_fine, uint32_t state) {
    if (state != plan->held) add_edge(plan, time_fine, state);
    plan->held = state;
}

static bool is_inverted(const struct tag_settings *settings, uint32_t code, uint32_t chip) {
    return settings->id_digits ? parity(code & chip) : settings->inverted[chip / 32] >> chip % 32 & 1;
}

void plan_frame(const struct tag *tag, struct address address, const uint8_t *symbols) {
    const struct tag_settings *settings = tag->settings;
    const bool up = address.shift > 0;
    const uint32_t steps = settings->steps, step_units = settings->fft_size, cycle_units = steps * step_units;
    const uint32_t body_steps = steps * (uint32_t)(up ? address.shift : -address.shift);
    const uint32_t cp_units = settings->cp_length * body_steps, symbol_units = step_units * body_steps + cp_units;
    const uint32_t whole_steps = symbol_units / step_units, spare_units = symbol_units % step_units;
    const uint64_t unit_fine = tag->period_fine / ((uint64_t)settings->frame_symbols * symbol_units);
    const uint64_t symbol_fine = symbol_units * unit_fine, block_fine = settings->code_length * symbol_fine;
    uint64_t start_fine = tag->mark_fine - settings->delay_fine + settings->lead_symbols * symbol_fine + (1u << 31);

    struct plan plan;
    plan.step_fine = step_units * unit_fine;
    plan.steps = plan.held = steps;
    plan.stride = up ? 1 : steps - 1;
    plan.count = 0;
    for (uint32_t first = 0; first < DATA_SYMBOLS; first += settings->code_length) {
        const uint32_t symbol = *symbols++;
        if (symbol == ABSORB) {
            hold(&plan, start_fine, steps);
            flush(&plan);
            start_fine += block_fine;
            continue;
        }
        /* How far the cycle has come at the start of the block's first CP. */
        const uint32_t lead = (symbol - REFLECT) * cycle_units / 4;
        const uint32_t run = settings->free_shift ? first * symbol_units : 0;
        const uint32_t phase = run + (up ? lead : cycle_units - lead) + cycle_units - cp_units % cycle_units;
        uint32_t step = phase / step_units % steps, into_step = phase % step_units;
        uint64_t next_fine = (step_units - into_step) * unit_fine;
        for (uint32_t chip = 0; chip < settings->code_length; chip++, start_fine += symbol_fine) {
            const bool inverted = is_inverted(settings, address.code, chip);
            uint32_t state = (up ? step : steps - 1 - step) + (inverted ? steps / 2 : 0);
            hold(&plan, start_fine, state < steps ? state : state - steps);
            const uint32_t over = into_step + spare_units; /* into a step, at the symbol's end */
            add_steps(&plan, start_fine + next_fine, whole_steps - (over == 0) + (over > step_units));
            if (settings->free_shift) {
                step = (step + whole_steps + (over >= step_units)) % steps;
                into_step = over < step_units ? over : over - step_units;
                next_fine = (step_units - into_step) * unit_fine;
            }
        }
    }
    hold(&plan, start_fine, steps);
    flush(&plan);
}
