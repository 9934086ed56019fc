/* Four PIO programs, which start in the same cycle and keep the time between them. A tick is four cycles.
 *
 * SWITCH  takes words of a wait and a control code. It keeps time only as long as it never runs out of words.
 * RISE    counts ticks in X, on every path, and reports the tick of each rise that follows a quiet time.
 * HOLD    then reports for how many ticks of the hold time the comparator is high.
 * LOOK    takes words of a wait, and reports the comparator at the end of each. It keeps time as SWITCH does.
 */
#ifndef PIO_H
#define PIO_H

enum { SWITCH_SM, RISE_SM, HOLD_SM, LOOK_SM };

#define CYCLES_PER_TICK 4
#define WAIT_BITS 27 /* the low bits of a word of SWITCH: the cycles since the edge before, less one tick */
#define RISE_FLAG 4
#define LOOK_CYCLES 5 /* that LOOK takes beside its wait */
#define LOOK_LEAST_TICKS 2

enum { PINS = 0, X = 1, Y = 2, ZEROS = 3, PINDIRS = 4, ISR = 6, OSR = 7, NOT = 8 };
enum { ALWAYS = 0, X_DOWN = 2, Y_DOWN = 4, PIN_HIGH = 6 };
#define JMP(condition, place) ((condition) << 5 | (place))
#define WAIT_FLAG(flag) (0x20c0 | (flag))
#define OUT(to, bits) (0x6000 | (to) << 5 | (bits))
#define PUSH_NOBLOCK 0x8000
#define PULL_BLOCK 0x80a0
#define MOV(to, from) (0xa000 | (to) << 5 | (from))
#define RAISE_FLAG(flag) (0xc000 | (flag))
#define LOAD(to, value) (0xe000 | (to) << 5 | (value))
#define DELAY(cycles) ((cycles) << 8)

enum {
    SWITCH_START = 0,
    SWITCH_WAIT = 2,
    SWITCH_END = 3,
    RISE_FOUND = 4,
    RISE_HIGH = 8,
    RISE_QUIET = 10,
    RISE_ARMED = 13,
    RISE_END = 14,
    HOLD_START = 15,
    HOLD_SAMPLE = 18,
    HOLD_HIGH = 20,
    HOLD_NEXT = 21,
    HOLD_END = 23,
    LOOK_START = 24,
    LOOK_WAIT = 26,
    LOOK_END = 28,
};

/* A `jmp x--` to the next place only counts. RISE keeps the quiet time in OSR, and HOLD the hold time. */
#define PIO_PROGRAMS {                                    \
    [SWITCH_START] = PULL_BLOCK,                          \
    OUT(X, WAIT_BITS),                                    \
    [SWITCH_WAIT] = JMP(X_DOWN, SWITCH_WAIT),             \
    [SWITCH_END] = OUT(PINS, 32 - WAIT_BITS),             \
                                                          \
    [RISE_FOUND] = MOV(ISR, NOT | X),                     \
    PUSH_NOBLOCK,                                         \
    RAISE_FLAG(RISE_FLAG),                                \
    JMP(X_DOWN, RISE_HIGH),                               \
    [RISE_HIGH] = MOV(Y, OSR),                            \
    JMP(X_DOWN, RISE_QUIET) | DELAY(1),                   \
    [RISE_QUIET] = JMP(PIN_HIGH, RISE_HIGH),              \
    JMP(X_DOWN, RISE_QUIET + 2) | DELAY(1),               \
    JMP(Y_DOWN, RISE_QUIET),                              \
    [RISE_ARMED] = JMP(PIN_HIGH, RISE_FOUND),             \
    [RISE_END] = JMP(X_DOWN, RISE_ARMED) | DELAY(2),      \
                                                          \
    [HOLD_START] = WAIT_FLAG(RISE_FLAG),                  \
    MOV(Y, OSR),                                          \
    MOV(X, NOT | ZEROS),                                  \
    [HOLD_SAMPLE] = JMP(PIN_HIGH, HOLD_HIGH),             \
    JMP(ALWAYS, HOLD_NEXT),                               \
    [HOLD_HIGH] = JMP(X_DOWN, HOLD_NEXT),                 \
    [HOLD_NEXT] = JMP(Y_DOWN, HOLD_SAMPLE) | DELAY(1),    \
    MOV(ISR, NOT | X),                                    \
    [HOLD_END] = PUSH_NOBLOCK,                            \
                                                          \
    [LOOK_START] = PULL_BLOCK,                            \
    MOV(X, OSR),                                          \
    [LOOK_WAIT] = JMP(X_DOWN, LOOK_WAIT),                 \
    MOV(ISR, PINS),                                       \
    [LOOK_END] = PUSH_NOBLOCK,                            \
}

#endif
