/* Judges 8-bit binary PGM frames from standard input, and prints a line of CSV for each.
 *
 *     cc -std=c99 -O2 -o judge example.c zoo_esn.c
 *     cat frame*.pgm | ./judge            with the exported model
 *     cat frame*.pgm | ./judge --learn    learning anew from the first frames
 */
#include <stdio.h>
#include <string.h>

#include "zoo_esn.h"

static uint8_t frame[ZOO_ESN_FRAME_HEIGHT * ZOO_ESN_FRAME_WIDTH];
static zoo_esn_learner learner;
static zoo_esn_model learned;

/* Reads the next number of a PGM header, and the one blank after it. */
static long read_number(void) {
    long value = 0;
    int c, in_comment = 0;
    while ((c = getchar()) != EOF && (in_comment || c < '0' || c > '9'))
        in_comment = c == '#' || (in_comment && c != '\n');
    for (; c >= '0' && c <= '9' && value < 100000000; c = getchar()) value = 10 * value + c - '0';
    return value;
}

int main(int count, char **arguments) {
    static const char *const decisions[] = {"learning", "review", "normal", "anomalous"};
    static const char *const cameras[] = {"working", "black", "frozen"};
    const int learn = count == 2 && !strcmp(arguments[1], "--learn");
    zoo_esn_camera camera = zoo_esn_trained_camera;
    if (count > 1 && !learn) {
        fputs("usage: judge [--learn] < frames.pgm\n", stderr);
        return 2;
    }
    if (learn) zoo_esn_forget(&learner, &learned, &camera);
    puts("score,decision,camera");
    for (int c, index = 1; (c = getchar()) != EOF; index++) {
        if (c != 'P' || getchar() != '5' || read_number() != ZOO_ESN_FRAME_WIDTH ||
            read_number() != ZOO_ESN_FRAME_HEIGHT || read_number() > 255 ||
            fread(frame, sizeof frame, 1, stdin) != 1) {
            fprintf(stderr, "frame %d: give a whole 8-bit binary PGM image, %d high and %d wide\n",
                    index, ZOO_ESN_FRAME_HEIGHT, ZOO_ESN_FRAME_WIDTH);
            return 2;
        }
        const zoo_esn_verdict verdict = learn ? zoo_esn_watch(&learner, &learned, &camera, frame, 0)
                                              : zoo_esn_judge(&zoo_esn_trained, &camera, frame, 0);
        printf("%.10f,%s,%s\n", (double)verdict.score / ZOO_ESN_ONE,
               decisions[verdict.decision - ZOO_ESN_LEARNING], cameras[verdict.camera]);
    }
    return 0;
}
