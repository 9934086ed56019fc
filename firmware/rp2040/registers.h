/* The few registers of the RP2040 that the port uses, under the data sheet's names. */
#ifndef REGISTERS_H
#define REGISTERS_H

#include <stdint.h>

#define REG(address) (*(volatile uint32_t *)(address))
#define BIT(number) (1u << (number))
/* Aliases of a peripheral's register that set or clear just the bits written. */
#define SET(reg) REG((uintptr_t)&(reg) + 0x2000)
#define CLEAR(reg) REG((uintptr_t)&(reg) + 0x3000)

#define SSI_CTRLR0 REG(0x18000000)
#define SSI_CTRLR1 REG(0x18000004)
#define SSI_SSIENR REG(0x18000008)
#define SSI_BAUDR REG(0x18000014)
#define SSI_SPI_CTRLR0 REG(0x180000f4)

#define CLK_REF_CTRL REG(0x40008030)
#define CLK_REF_SELECTED REG(0x40008038)
#define CLK_SYS_CTRL REG(0x4000803c)
#define CLK_SYS_SELECTED REG(0x40008044)
#define CLK_PERI_CTRL REG(0x40008048)
#define CLK_ADC_CTRL REG(0x40008060)
#define CLK_ADC_DIV REG(0x40008064)
enum { CLK_REF_XOSC = 2, CLK_SYS_PLL = 1, CLK_ADC_PLL_SYS = 1 << 5, CLK_ENABLE = 1 << 11 };

#define RESETS_RESET REG(0x4000c000)
#define RESETS_DONE REG(0x4000c008)
enum {
    RESET_ADC = 1 << 0,
    RESET_DMA = 1 << 2,
    RESET_IO_BANK0 = 1 << 5,
    RESET_PADS_BANK0 = 1 << 8,
    RESET_PIO0 = 1 << 10,
    RESET_PLL_SYS = 1 << 12,
    RESET_TIMER = 1 << 21,
    RESET_UART0 = 1 << 22,
};

#define PSM_WDSEL REG(0x40010008)
enum { PSM_ALL_BUT_OSCILLATORS = 0x1fffc };

#define GPIO_CTRL(pin) REG(0x40014004 + 8 * (pin))
enum { GPIO_UART = 2, GPIO_PIO0 = 6, GPIO_INVERT_INPUT = 1 << 16 };

#define PAD(pin) REG(0x4001c004 + 4 * (pin))
enum { PAD_SCHMITT = 1 << 1, PAD_PULL_UP = 1 << 3, PAD_INPUT = 1 << 6 };

#define XOSC_CTRL REG(0x40024000)
#define XOSC_STATUS REG(0x40024004)
#define XOSC_STARTUP REG(0x4002400c)
#define XOSC_STABLE BIT(31)
enum { XOSC_1_TO_15_MHZ = 0xaa0, XOSC_ENABLE = 0xfab << 12 };

#define PLL_CS REG(0x40028000)
#define PLL_PWR REG(0x40028004)
#define PLL_FBDIV REG(0x40028008)
#define PLL_PRIM REG(0x4002800c)
#define PLL_LOCK BIT(31)
enum { PLL_PD = 1 << 0, PLL_POSTDIVPD = 1 << 3, PLL_VCOPD = 1 << 5 };

#define UART_DR REG(0x40034000)
#define UART_FR REG(0x40034018)
#define UART_IBRD REG(0x40034024)
#define UART_FBRD REG(0x40034028)
#define UART_LCR_H REG(0x4003402c)
#define UART_CR REG(0x40034030)
#define UART_IMSC REG(0x40034038)
enum { UART_DR_ERRORS = 0xf00, UART_RXFE = 1 << 4, UART_TXFF = 1 << 5, UART_FEN = 1 << 4, UART_8_BITS = 3 << 5 };
enum { UART_EN = 1 << 0, UART_TXE = 1 << 8, UART_RXE = 1 << 9, UART_RTSEN = 1 << 14 };
enum { UART_RXIM = 1 << 4, UART_RTIM = 1 << 6 };

#define ADC_CS REG(0x4004c000)
#define ADC_RESULT REG(0x4004c004)
enum { ADC_EN = 1 << 0, ADC_TS_EN = 1 << 1, ADC_START_ONCE = 1 << 2, ADC_READY = 1 << 8, ADC_SENSOR = 4 << 12 };

#define TIMER_ALARM0 REG(0x40054010)
#define TIMER_RAWL REG(0x40054028)
#define TIMER_INTR REG(0x40054034)
#define TIMER_INTE REG(0x40054038)

#define WATCHDOG_CTRL REG(0x40058000)
#define WATCHDOG_LOAD REG(0x40058004)
#define WATCHDOG_SCRATCH(number) REG(0x4005800c + 4 * (number))
#define WATCHDOG_TICK REG(0x4005802c)
#define WATCHDOG_BOOT_MAGIC 0xb007c0d3u
enum { WATCHDOG_ENABLE = 1 << 30, WATCHDOG_TICK_ENABLE = 1 << 9 };

/* Channel 0 */
#define DMA_READ_ADDR REG(0x50000000)
#define DMA_WRITE_ADDR REG(0x50000004)
#define DMA_AL1_CTRL REG(0x50000010)
#define DMA_AL1_TRANS_COUNT_TRIG REG(0x5000001c)
#define DMA_INTE0 REG(0x50000404)
#define DMA_INTS0 REG(0x5000040c)
enum { DMA_EN = 1 << 0, DMA_WORDS = 2 << 2, DMA_INCR_READ = 1 << 4, DMA_BUSY = 1 << 24 };
#define DMA_PACED_BY_PIO_TX(machine) ((machine) << 15)

/* PIO0 */
#define PIO_CTRL REG(0x50200000)
#define PIO_FSTAT REG(0x50200004)
#define PIO_FDEBUG REG(0x50200008)
#define PIO_TXF(machine) REG(0x50200010 + 4 * (machine))
#define PIO_RXF(machine) REG(0x50200020 + 4 * (machine))
#define PIO_INSTR_MEM(place) REG(0x50200048 + 4 * (place))
#define SM_EXECCTRL(machine) REG(0x502000cc + 0x18 * (machine))
#define SM_INSTR(machine) REG(0x502000d8 + 0x18 * (machine))
#define SM_PINCTRL(machine) REG(0x502000dc + 0x18 * (machine))
#define PIO_IRQ0_INTE REG(0x5020012c)
#define PIO_IRQ1_INTE REG(0x50200138)
#define PIO_RXEMPTY(machine) BIT(8 + (machine))
#define PIO_TXEMPTY(machine) BIT(24 + (machine))
#define PIO_TXSTALL(machine) BIT(24 + (machine))
#define PIO_RXNEMPTY(machine) BIT(machine)
#define SM_WRAP(from, to) ((from) << 12 | (to) << 7)
#define SM_JMP_PIN(pin) ((pin) << 24)
#define SM_IN_PIN(pin) ((pin) << 15)
#define SM_OUT_AND_SET_PINS(first, count) ((count) << 26 | (count) << 20 | (first) << 5 | (first))

#define NVIC_ISER REG(0xe000e100)
#define VTOR REG(0xe000ed08)
enum { TIMER_IRQ_0 = 0, PIO0_IRQ_0 = 7, PIO0_IRQ_1 = 8, DMA_IRQ_0 = 11, UART0_IRQ = 20, IRQ_COUNT = 32 };

#endif
