/* The UART: lines in, and text out. Neither ever waits. */
#include "port.h"

#define TEXT_BYTES 512

static struct {
    uint32_t length;
    uint8_t bytes[MAX_MESSAGE_BYTES];
} lines[QUEUED_LINES] __attribute__((section(".noinit")));
static volatile uint32_t lines_written, lines_read, lines_refused;

static char text_out[TEXT_BYTES];
static uint32_t text_written, text_sent;

/* One byte at a time, so that the DMA's interrupt, which goes first, never waits long. */
void on_uart(void) {
    static uint32_t length;
    static bool spoilt; /* too long, damaged on the wire, or cut by an overrun */
    const uint32_t written = lines_written;
    if (written - lines_read == QUEUED_LINES) {
        UART_IMSC = 0; /* the FIFO fills, and RTS stops the sender */
        return;
    }
    if (UART_FR & UART_RXFE) return;
    const uint32_t data = UART_DR;
    const uint8_t byte = (uint8_t)data;
    if (data & UART_DR_ERRORS) spoilt = true;
    if (byte == '\n' || byte == '\r') {
        if (spoilt) {
            lines_refused++;
        } else if (length) {
            lines[written % QUEUED_LINES].length = length;
            barrier();
            lines_written = written + 1;
        }
        length = 0;
        spoilt = false;
    } else if (length == MAX_MESSAGE_BYTES) {
        spoilt = true;
    } else {
        lines[written % QUEUED_LINES].bytes[length++] = byte;
    }
}

/* Returns 0, and leaves `line` alone, if none is waiting. */
uint32_t console_take_line(uint8_t line[MAX_MESSAGE_BYTES]) {
    const uint32_t read = lines_read;
    if (read == lines_written) return 0;
    barrier();
    const uint32_t length = lines[read % QUEUED_LINES].length;
    for (uint32_t index = 0; index < length; index++) line[index] = lines[read % QUEUED_LINES].bytes[index];
    barrier();
    lines_read = read + 1;
    UART_IMSC = UART_RXIM | UART_RTIM;
    return length;
}

uint32_t console_refused_lines(void) { return lines_refused; }

static void put(char byte) {
    if (text_written - text_sent < TEXT_BYTES) text_out[text_written++ % TEXT_BYTES] = byte;
}

void print(const char *text) {
    while (*text) put(*text++);
}

/* The bytes of the UTF-8 character at `text`, or 0 if it is malformed, or could move the cursor or reorder the line. */
static uint32_t printable_bytes(const uint8_t *text, uint32_t length) {
    static const uint32_t least[] = {[1] = 0x20, 0xa0, 0x800, 0x10000};
    const uint32_t count = text[0] < 0x80 ? 1 : text[0] < 0xe0 ? 2 : text[0] < 0xf0 ? 3 : 4;
    if (count > length || text[0] >> 6 == 2 || text[0] > 0xf4) return 0;
    uint32_t point = count == 1 ? text[0] : text[0] & 0x7fu >> count;
    for (uint32_t index = 1; index < count; index++) {
        if (text[index] >> 6 != 2) return 0;
        point = point << 6 | (text[index] & 0x3f);
    }
    const bool valid = point >= least[count] && point <= 0x10ffff && point >> 11 != 0xd800 >> 11;
    const bool layout = point == 0x7f || (point >= 0x2028 && point <= 0x202e) || (point >= 0x2066 && point <= 0x2069);
    return valid && !layout ? count : 0;
}

/* Text from the air. Any other byte is printed as in \x1b. */
void print_safely(const uint8_t *text, uint32_t length) {
    static const char digits[] = "0123456789abcdef";
    for (const uint8_t *end = text + length; text < end;) {
        uint32_t count = printable_bytes(text, (uint32_t)(end - text));
        if (!count) {
            print("\\x");
            put(digits[*text >> 4]);
            put(digits[*text++ & 15]);
        }
        while (count--) put((char)*text++);
    }
}

/* Returns the length, which is at most 11. It writes no final zero. */
uint32_t format_number(int32_t number, char *text) {
    uint32_t size = number < 0 ? 0u - (uint32_t)number : (uint32_t)number, length = number < 0 ? 2 : 1;
    for (uint32_t rest = size; rest >= 10; rest /= 10) length++;
    text[0] = '-';
    for (uint32_t place = length; place > (number < 0); size /= 10) text[--place] = (char)('0' + size % 10);
    return length;
}

void print_number(int32_t number) {
    char text[12];
    text[format_number(number, text)] = 0;
    print(text);
}

void console_send(void) {
    while (text_sent != text_written && !(UART_FR & UART_TXFF)) UART_DR = (uint8_t)text_out[text_sent++ % TEXT_BYTES];
}
