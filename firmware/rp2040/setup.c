/* Sets up the peripherals. Each statement is one step, and a test deletes each in turn. */
#include "port.h"

#define UART_TX_PIN 0
#define UART_RX_PIN 1
#define UART_RTS_PIN 3
#define UART_BAUD 115200
#define UART_64THS ((4 * SYSTEM_MHZ * 1000000 + UART_BAUD / 2) / UART_BAUD)
#define PERIPHERALS (RESET_ADC | RESET_DMA | RESET_IO_BANK0 | RESET_PADS_BANK0 | RESET_PIO0 | RESET_TIMER | RESET_UART0)

struct tag_settings settings = TAG_SETTINGS;

static const uint16_t programs[] = PIO_PROGRAMS;

/* The watchdog then starts the chip again. */
static void on_fault(void) {
    for (;;) __asm volatile("wfe");
}

/* First in RAM, for VTOR takes only multiples of 256. */
__attribute__((section(".vectors"))) static void (*const vectors[16 + IRQ_COUNT])(void) = {
    [2] = on_fault,
    [3] = on_fault,
    [16 + TIMER_IRQ_0] = on_alarm,
    [16 + PIO0_IRQ_0] = on_rise,
    [16 + PIO0_IRQ_1] = on_look,
    [16 + DMA_IRQ_0] = on_dma_done,
    [16 + UART0_IRQ] = on_uart,
};

static void start_watchdog(void) {
    WATCHDOG_TICK = WATCHDOG_TICK_ENABLE | CRYSTAL_MHZ; /* also the timer's microsecond */
    PSM_WDSEL = PSM_ALL_BUT_OSCILLATORS;
    feed_watchdog();
    SET(WATCHDOG_CTRL) = WATCHDOG_ENABLE;
}

static void start_uart(void) {
    UART_IBRD = UART_64THS / 64;
    UART_FBRD = UART_64THS % 64;
    UART_LCR_H = UART_8_BITS | UART_FEN; /* this write also takes the divisor over */
    UART_CR = UART_EN | UART_TXE | UART_RXE | UART_RTSEN;
    UART_IMSC = UART_RXIM | UART_RTIM;
    PAD(UART_RX_PIN) = PAD_INPUT | PAD_PULL_UP | PAD_SCHMITT; /* or an open pin would read as a break */
    GPIO_CTRL(UART_TX_PIN) = GPIO_UART;
    GPIO_CTRL(UART_RX_PIN) = GPIO_UART;
    GPIO_CTRL(UART_RTS_PIN) = GPIO_UART;
}

static void load_switch(void) {
    SM_EXECCTRL(SWITCH_SM) = SM_WRAP(SWITCH_END, SWITCH_START);
    SM_PINCTRL(SWITCH_SM) = SM_OUT_AND_SET_PINS(SWITCH_PIN, SWITCH_PINS);
    SM_INSTR(SWITCH_SM) = LOAD(PINS, REST_CODE);
    SM_INSTR(SWITCH_SM) = LOAD(PINDIRS, 31);
    for (uint32_t pin = SWITCH_PIN; pin < SWITCH_PIN + SWITCH_PINS; pin++) GPIO_CTRL(pin) = GPIO_PIO0;
    DMA_WRITE_ADDR = (uintptr_t)&PIO_TXF(SWITCH_SM);
    DMA_AL1_CTRL = DMA_EN | DMA_WORDS | DMA_INCR_READ | DMA_PACED_BY_PIO_TX(SWITCH_SM);
    DMA_INTE0 = BIT(0);
}

static void load_comparator(void) {
    GPIO_CTRL(COMPARATOR_PIN) = GPIO_PIO0 | (COMPARATOR_INVERTED ? GPIO_INVERT_INPUT : 0);
    SM_EXECCTRL(RISE_SM) = SM_JMP_PIN(COMPARATOR_PIN) | SM_WRAP(RISE_END, RISE_ARMED);
    PIO_TXF(RISE_SM) = FIRST_TICK;
    SM_INSTR(RISE_SM) = PULL_BLOCK;
    SM_INSTR(RISE_SM) = MOV(X, NOT | OSR);
    PIO_TXF(RISE_SM) = settings.quiet_ticks - 1;
    SM_INSTR(RISE_SM) = PULL_BLOCK;
    SM_INSTR(RISE_SM) = JMP(ALWAYS, RISE_HIGH);
    SM_EXECCTRL(HOLD_SM) = SM_JMP_PIN(COMPARATOR_PIN) | SM_WRAP(HOLD_END, HOLD_START);
    PIO_TXF(HOLD_SM) = settings.hold_ticks - 1;
    SM_INSTR(HOLD_SM) = PULL_BLOCK;
    SM_INSTR(HOLD_SM) = JMP(ALWAYS, HOLD_START);
    PIO_IRQ0_INTE = PIO_RXNEMPTY(HOLD_SM);
}

static void load_look(void) {
    SM_EXECCTRL(LOOK_SM) = SM_WRAP(LOOK_END, LOOK_START);
    SM_PINCTRL(LOOK_SM) = SM_IN_PIN(COMPARATOR_PIN);
    SM_INSTR(LOOK_SM) = JMP(ALWAYS, LOOK_START);
    PIO_IRQ1_INTE = PIO_RXNEMPTY(LOOK_SM);
}

void start_peripherals(void) {
    VTOR = (uintptr_t)vectors;
    start_watchdog();
    CLK_PERI_CTRL = CLK_ENABLE;
    CLK_ADC_DIV = (SYSTEM_MHZ / 48) << 8;
    CLK_ADC_CTRL = CLK_ADC_PLL_SYS; /* while it is off, as this choice can glitch */
    SET(CLK_ADC_CTRL) = CLK_ENABLE;
    CLEAR(RESETS_RESET) = PERIPHERALS;
    while ((RESETS_DONE & PERIPHERALS) != PERIPHERALS) {}
    for (uint32_t place = 0; place <= LOOK_END; place++) PIO_INSTR_MEM(place) = programs[place];
    load_switch();
    load_comparator();
    load_look();
    start_uart();
    ADC_CS = ADC_EN | ADC_TS_EN | ADC_SENSOR;
    TIMER_INTE = BIT(0);
    NVIC_ISER = BIT(TIMER_IRQ_0) | BIT(PIO0_IRQ_0) | BIT(PIO0_IRQ_1) | BIT(DMA_IRQ_0) | BIT(UART0_IRQ);
}
