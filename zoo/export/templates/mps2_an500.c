/* Firmware for QEMU's Cortex-M7 board. It reads frames.bin through semihosting, and writes to
 * verdicts.bin three words for each frame and then the bytes of stack that were used.
 * With LEARN defined it learns from the first frames.
 */
#include "zoo_esn.h"

enum { OPEN = 1, CLOSE = 2, WRITE = 5, READ = 6, EXIT = 0x18 };
enum { READING = 1, WRITING = 5, FINISHED = 0x20026, FAILED = 0x20023 };
#define PAINT 0xC0FFEE11u /* The stack starts full of this, so that its use can be measured. */

extern uint32_t bss_start[], bss_end[], stack_limit[], stack_top[];

static uint8_t frame[ZOO_ESN_FRAME_HEIGHT * ZOO_ESN_FRAME_WIDTH] __attribute__((section(".frame")));
static zoo_esn_model model; /* The paper counts it as RAM, though judging could use flash. */
static zoo_esn_camera camera;
#ifdef LEARN
static zoo_esn_learner learner;
#endif

/* Makes an ARM semihosting request. */
static uint32_t semihost(uint32_t operation, uintptr_t argument) {
    register uint32_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static uint32_t semihost_file(uint32_t operation, uintptr_t a, uintptr_t b, uintptr_t c) {
    const uintptr_t arguments[3] = {a, b, c};
    return semihost(operation, (uintptr_t)arguments);
}

__attribute__((noinline)) static void run(void) {
    const uint32_t frames = semihost_file(OPEN, (uintptr_t) "frames.bin", READING, 10);
    const uint32_t verdicts = semihost_file(OPEN, (uintptr_t) "verdicts.bin", WRITING, 12);
#ifdef LEARN
    zoo_esn_forget(&learner, &model, &camera);
#else
    model = zoo_esn_trained;
    camera = zoo_esn_trained_camera;
#endif
    while (semihost_file(READ, frames, (uintptr_t)frame, sizeof frame) == 0) {
#ifdef LEARN
        const zoo_esn_verdict verdict = zoo_esn_watch(&learner, &model, &camera, frame, 0);
#else
        const zoo_esn_verdict verdict = zoo_esn_judge(&model, &camera, frame, 0);
#endif
        const int32_t words[3] = {verdict.score, verdict.decision, verdict.camera};
        semihost_file(WRITE, verdicts, (uintptr_t)words, sizeof words);
    }
    const volatile uint32_t *deepest = stack_limit;
    while (*deepest == PAINT) deepest++;
    const uint32_t used = (uintptr_t)stack_top - (uintptr_t)deepest;
    semihost_file(WRITE, verdicts, (uintptr_t)&used, sizeof used);
    semihost_file(CLOSE, verdicts, 0, 0);
}

void reset(void) {
    uint32_t *stack;
    *(volatile uint32_t *)0xE000ED88 |= 0xFu << 20; /* turns the floating-point unit on */
    __asm__ volatile("dsb\n isb\n mov %0, sp" : "=r"(stack));
    for (volatile uint32_t *word = bss_start; word < bss_end; word++) *word = 0;
    for (volatile uint32_t *word = stack_limit; word < stack; word++) *word = PAINT;
    run();
    semihost(EXIT, FINISHED);
}

static void fault(void) { semihost(EXIT, FAILED); }

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
