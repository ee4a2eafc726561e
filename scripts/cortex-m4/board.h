/* Start-up code and an instruction counter for QEMU's mps2-an386, a Cortex-M4F. Include it once in a program.

   QEMU is told to take 1 ns for each instruction, and SysTick counts down at 25 MHz, so a tick is 40 of them. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define SYSTICK_VALUE REGISTER(0xE000E018)

static uint32_t ticks, instructions, most_instructions;

static inline void start_counting(void) { ticks = SYSTICK_VALUE; }

static inline void stop_counting(void)
{
    instructions = 40 * ((ticks - SYSTICK_VALUE) & 0xFFFFFF);
    if (instructions > most_instructions) most_instructions = instructions;
}

#define CHECK_BEFORE start_counting()
#define CHECK_AFTER stop_counting()

__attribute__((destructor)) static void report(void)
{
    printf("Most instructions: %lu\n", (unsigned long)most_instructions);
}

/* The counter must agree with a loop of known length. */
__attribute__((constructor)) static void check_counter(void)
{
    uint32_t passes = 50000;
    start_counting();
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(passes) : : "cc", "memory");
    stop_counting();
    if (instructions < 99900 || instructions > 100100) abort();
    most_instructions = 0;
}

void _start(void);

static void reset(void)
{
    COPROCESSOR_ACCESS |= 0xFu << 20; /* switches the floating-point unit on */
    __asm__ volatile("dsb\n isb");
    SYSTICK_RELOAD = 0xFFFFFF;
    SYSTICK_CONTROL = 5; /* counting, on the processor's clock */
    _start();
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t stack;
    void (*reset)(void), (*interrupt)(void), (*fault)(void);
} vectors = {0x20400000, reset, abort, abort};
