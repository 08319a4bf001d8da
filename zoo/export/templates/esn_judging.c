/* Runs the network on each block of a frame, and scores its errors. */

/* The dark pixels may differ by this many from the first frame's before Otsu's split is avoided. */
#define LEEWAY (ZONE_PIXELS / (ZOO_ESN_TOLERANCE_256THS ? 8 : 1))

static int32_t popcount(uint32_t word) {
    word -= (word >> 1) & 0x55555555u;
    word = (word & 0x33333333u) + ((word >> 2) & 0x33333333u);
    return (int32_t)((((word + (word >> 4)) & 0x0F0F0F0Fu) * 0x01010101u) >> 24);
}

static int32_t sign_at(const uint32_t *words, int i) {
    return 2 * (int32_t)((words[i / 32] >> i % 32) & 1u) - 1;
}

/* Returns the dot product of two vectors of +1 and -1. XNOR marks where they agree. */
static int32_t dot(const uint32_t *a, const uint32_t *b, int words) {
    int32_t matches = 0;
    for (int i = 0; i < words; i++) matches += popcount(~(a[i] ^ b[i]));
    return 2 * matches - 32 * words;
}

/* Computes x = sign(W u + x) in both reservoirs. Without the recurrence, sign(0) is +1. */
static void run_reservoirs(uint32_t state[2][8], const uint32_t block[8]) {
    for (int layer = 0; layer < 2; layer++) {
        for (int unit = 0; unit < 256; unit++) {
            const int32_t drive = dot(zoo_esn_weights[layer][unit], layer ? state[0] : block, 8) +
                                  ZOO_ESN_RECURRENT * sign_at(state[layer], unit);
            uint32_t *word = &state[layer][unit / 32];
            *word = (*word & ~((uint32_t)1 << unit % 32)) | (uint32_t)(drive >= 0) << unit % 32;
        }
    }
}

/* Counts the block's confident pixels that are wrongly reconstructed, dark, and bright. */
static void count_pixels(const zoo_esn_model *model, zoo_esn_camera *camera,
                         const frame_stats *stats, const uint8_t *frame, int32_t block,
                         int32_t counts[3]) {
    uint32_t bright[8], confident[8];
    binarise(model, stats, frame, block, bright, confident);
    run_reservoirs(camera->state, bright);
    counts[0] = counts[1] = counts[2] = 0;
    for (int pixel = 0; pixel < 256; pixel++) {
        if (sign_at(confident, pixel) < 0) continue;
        const int is_bright = sign_at(bright, pixel) > 0;
        int32_t output = 0;
        for (int unit = 0; unit < 512; unit++)
            output += model->readout[pixel][unit] * sign_at(camera->state[unit / 256], unit % 256);
        counts[0] += (output >= 0) != is_bright;
        counts[1 + is_bright]++;
    }
}

/* Returns whether the camera is working, black or frozen, and counts its repeated frames. */
static int8_t check_camera(zoo_esn_camera *camera, const frame_stats *stats, int32_t patience) {
    const int black = stats->lit_pixels < PIXELS / 64;
    const int repeats = !black && stats->fingerprint == camera->fingerprint;
    camera->run = repeats ? min_int(camera->run + 1, ZOO_ESN_FOREVER) : 0;
    camera->fingerprint = stats->fingerprint;
    return black ? ZOO_ESN_BLACK : camera->run > patience ? ZOO_ESN_FROZEN : ZOO_ESN_WORKING;
}

zoo_esn_verdict zoo_esn_judge(const zoo_esn_model *model, zoo_esn_camera *camera,
                              const uint8_t *frame, int32_t *heat) {
    zoo_esn_verdict verdict = {0, ZOO_ESN_REVIEW, ZOO_ESN_WORKING};
    frame_stats stats;
    measure_frame(model, frame, LEEWAY, &stats);
    verdict.camera = check_camera(camera, &stats, model->patience);
    for (int b = 0; b < ZOO_ESN_BLOCKS; b++) {
        int32_t counts[3], worst = 0;
        if (verdict.camera == ZOO_ESN_WORKING) {
            count_pixels(model, camera, &stats, frame, zoo_esn_zone[b], counts);
            for (int k = 0; k < (ZOO_ESN_LEAST_SHADED ? 3 : 1); k++) {
                const int32_t excess = counts[k] - model->usual[k][b];
                worst = max_int(worst, excess * ZOO_ESN_ONE / model->margin[k][b]);
            }
        }
        if (heat) heat[b] = worst;
        verdict.score = max_int(verdict.score, worst);
    }
    if (verdict.camera != ZOO_ESN_WORKING) return verdict;
    if (verdict.score <= model->low) verdict.decision = ZOO_ESN_NORMAL;
    if (verdict.score >= model->high) verdict.decision = ZOO_ESN_ANOMALOUS;
    return verdict;
}
