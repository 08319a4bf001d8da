/* A leak detector for one fixed camera, exported by energy-anomaly-zoo. C99, with no heap and no
 * library. Judging gives the scores of `zoo score`, bit for bit.
 *
 *     zoo_esn_camera camera = zoo_esn_trained_camera;
 *     zoo_esn_verdict verdict = zoo_esn_judge(&zoo_esn_trained, &camera, frame, 0);
 *
 * A frame is ZOO_ESN_FRAME_HEIGHT rows of ZOO_ESN_FRAME_WIDTH grey bytes. A pixel's byte is
 * (value - ZOO_ESN_LEVEL_LOW) / ZOO_ESN_LEVEL_STEP, rounded and held within 0 to 255; for a model
 * of 8-bit frames, that is the value itself.
 */
#ifndef ZOO_ESN_H
#define ZOO_ESN_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

{% for name, value in constants.items() %}
#define ZOO_ESN_{{ name }} ({{ value }})
{% endfor %}

enum { ZOO_ESN_LEARNING = -2, ZOO_ESN_REVIEW = -1, ZOO_ESN_NORMAL = 0, ZOO_ESN_ANOMALOUS = 1 };
enum { ZOO_ESN_WORKING = 0, ZOO_ESN_BLACK = 1, ZOO_ESN_FROZEN = 2 };

typedef struct {
    int32_t score; /* in units of 1 / ZOO_ESN_ONE; 0 for a frame that was not judged */
    int8_t decision;
    int8_t camera;
} zoo_esn_verdict;

/* The learned model. Judging only reads it, so it may stay in flash. */
typedef struct {
    int8_t readout[256][512];
    uint16_t usual[3][ZOO_ESN_BLOCKS];  /* the mean counts of wrong, dark and bright pixels */
    uint16_t margin[3][ZOO_ESN_BLOCKS]; /* this many more pixels score ZOO_ESN_ONE */
    int32_t low, high;                  /* normal up to low, anomalous from high, else review */
    int32_t lit;                        /* a frame is black unless 1 pixel in 64 has this level */
    int32_t dark_pixels;                /* the zone's dark pixels in the first working frame */
    int32_t plain;                      /* 1 if the zone has only one shade */
    int32_t patience;                   /* more repeats of a frame mean a frozen camera */
} zoo_esn_model;

/* The state that passes from one frame to the next: the reservoirs, and the run of repeats. */
typedef struct {
    uint32_t state[2][8];
    uint32_t fingerprint;
    int32_t run;
} zoo_esn_camera;

/* Working memory for learning. It is large: make it static. */
typedef struct {
    union {
        int8_t votes[ZOO_ESN_TRANSIENT + ZOO_ESN_TRAINING][256];
        float gram[ZOO_ESN_TRAINING * (ZOO_ESN_TRAINING + 1) / 2];
    } shared;
    uint32_t states[ZOO_ESN_TRAINING][16], targets[ZOO_ESN_TRAINING][8];
    float shares[ZOO_ESN_TRAINING];
    int32_t sums[3][ZOO_ESN_BLOCKS], squares[3][ZOO_ESN_BLOCKS];
    int32_t frames, changes, repeats, longest;
} zoo_esn_learner;

extern const zoo_esn_model zoo_esn_trained;
extern const zoo_esn_camera zoo_esn_trained_camera;

/* The blocks that are watched, as row * (ZOO_ESN_WIDTH / 16) + column. */
extern const uint16_t zoo_esn_zone[ZOO_ESN_BLOCKS];

/* Scores one frame. `heat` is null, or receives the score of each block of zoo_esn_zone. */
zoo_esn_verdict zoo_esn_judge(const zoo_esn_model *model, zoo_esn_camera *camera,
                              const uint8_t *frame, int32_t *heat);

/* Resets all three for learning. Call it once, and then zoo_esn_watch for every frame. */
void zoo_esn_forget(zoo_esn_learner *learner, zoo_esn_model *model, zoo_esn_camera *camera);

/* Learns from ZOO_ESN_LEARNING_FRAMES working frames, and then judges, as `zoo watch` does. From
 * the first normal or anomalous verdict on, zoo_esn_judge will do, and the learner is free. */
zoo_esn_verdict zoo_esn_watch(zoo_esn_learner *learner, zoo_esn_model *model,
                              zoo_esn_camera *camera, const uint8_t *frame, int32_t *heat);

#ifdef __cplusplus
}
#endif
#endif
