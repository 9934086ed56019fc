/* What the packets say, and what commands do. For your own sensor or actuator, change port_message or port_command. */
#include "port.h"

#define COUNTER_DIGITS 4
#define READINGS 16
#define ADC_FULL_SCALE_UV 3300000
#define SENSOR_UV_AT_27_C 706000
#define SENSOR_UV_PER_C 1721 /* it falls as the chip warms */

/* As in "21.5 C". Returns the length, which is under 16. */
uint32_t format_temperature(char *text) {
    uint32_t sum = 0;
    for (int reading = 0; reading < READINGS; reading++) {
        while (!(ADC_CS & ADC_READY)) {}
        SET(ADC_CS) = ADC_START_ONCE;
        while (!(ADC_CS & ADC_READY)) {}
        sum += ADC_RESULT;
    }
    const int32_t microvolts = (int32_t)((uint64_t)sum * ADC_FULL_SCALE_UV / (4096 * READINGS));
    const int32_t tenths = 270 + 10 * (SENSOR_UV_AT_27_C - microvolts) / SENSOR_UV_PER_C;
    const int32_t size = tenths < 0 ? -tenths : tenths;
    char *next = text;
    if (tenths < 0) *next++ = '-';
    next += format_number(size / 10, next);
    *next++ = '.';
    *next++ = (char)('0' + size % 10);
    *next++ = ' ';
    *next++ = 'C';
    return (uint32_t)(next - text);
}

/* One after another, then again. Each is its length and then its bytes. */
static uint32_t next_fixed(uint8_t *message) {
    static const uint8_t fixed[] = MESSAGES;
    static uint32_t place;
    const uint32_t length = fixed[place++];
    for (uint32_t index = 0; index < length; index++) message[index] = fixed[place++];
    if (place == sizeof fixed) place = 0;
    return length;
}

/* 0000 to 9999, and then again. */
static uint32_t next_count(uint8_t *message) {
    static uint32_t count;
    for (uint32_t place = COUNTER_DIGITS, rest = count++; place; rest /= 10)
        message[--place] = (uint8_t)('0' + rest % 10);
    return COUNTER_DIGITS;
}

/* Once in each period of EVERY_US, counted from the start. Periods in which it was not asked are skipped. */
static bool is_due(void) {
    static uint64_t now_us, due_us;
    now_us += TIMER_RAWL - (uint32_t)now_us;
    if (now_us < due_us) return false;
    due_us = now_us - now_us % (EVERY_US ? EVERY_US : 1) + EVERY_US;
    return true;
}

uint32_t port_message(uint8_t message[MAX_MESSAGE_BYTES]) {
    if (SENDS_UART) return console_take_line(message);
    if (EVERY_US && !is_due()) return 0;
    if (SENDS_TEMPERATURE) return format_temperature((char *)message);
    return SENDS_COUNTER ? next_count(message) : next_fixed(message);
}

void port_command(const uint8_t *text, uint32_t length) {
    print("command: ");
    print_safely(text, length);
    print("\r\n");
}
