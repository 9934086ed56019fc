/* What the packets say. To send a sensor of your own, change port_message. */
#include "port.h"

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

uint32_t port_message(uint8_t message[MAX_MESSAGE_BYTES]) {
    if (SENDS_TEMPERATURE) return format_temperature((char *)message);
    return SENDS_UART ? console_take_line(message) : next_fixed(message);
}
