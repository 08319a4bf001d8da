/* Learns on the device. The readout is X'(XX' + ridge I)^-1 Y, with one equation a block. */

#define STEPS (ZOO_ESN_TRANSIENT + ZOO_ESN_TRAINING)

static float *gram_row(zoo_esn_learner *learner, int32_t i) {
    return learner->shared.gram + i * (i + 1) / 2;
}

/* Factorises XX' + ridge I as L D L', which needs no square root. D is stored on the diagonal. */
static void factorise(zoo_esn_learner *learner) {
    float *scaled = learner->shares; /* the row of L, times D */
    for (int i = 0; i < ZOO_ESN_TRAINING; i++) {
        float *row = gram_row(learner, i);
        for (int j = 0; j <= i; j++) {
            const float *other = gram_row(learner, j);
            float rest = (float)dot(learner->states[i], learner->states[j], 16);
            for (int k = 0; k < j; k++) rest -= scaled[k] * other[k];
            scaled[j] = rest;
            row[j] = j < i ? rest / other[j] : rest + (float)ZOO_ESN_RIDGE;
        }
    }
}

/* Solves (XX' + ridge I) a = y for one pixel's targets y, and leaves a in learner->shares. */
static void solve(zoo_esn_learner *learner, int pixel) {
    float *dual = learner->shares;
    for (int i = 0; i < ZOO_ESN_TRAINING; i++) {
        dual[i] = (float)sign_at(learner->targets[i], pixel);
        for (int k = 0; k < i; k++) dual[i] -= gram_row(learner, i)[k] * dual[k];
    }
    for (int i = ZOO_ESN_TRAINING - 1; i >= 0; i--) {
        dual[i] /= gram_row(learner, i)[i];
        for (int k = i + 1; k < ZOO_ESN_TRAINING; k++)
            dual[i] -= gram_row(learner, k)[i] * dual[k];
    }
}

static void fit_readout(zoo_esn_learner *learner, zoo_esn_model *model, zoo_esn_camera *camera) {
    for (int s = 0; s < STEPS; s++) {
        const int i = max_int(s - ZOO_ESN_TRANSIENT, 0); /* Row 0 also takes the transient. */
        uint32_t *block = learner->targets[i];
        for (int word = 0; word < 8; word++) block[word] = 0;
        for (int pixel = 0; pixel < 256; pixel++)
            block[pixel / 32] |= (uint32_t)(learner->shared.votes[s][pixel] > 0) << pixel % 32;
        run_reservoirs(camera->state, block);
        for (int word = 0; word < 16; word++)
            learner->states[i][word] = camera->state[word / 8][word % 8];
    }
    factorise(learner);
    /* The first pass finds the largest weight, so that the floats need never be stored. */
    float largest = 1e-12f;
    for (int pass = 0; pass < 2; pass++) {
        for (int pixel = 0; pixel < 256; pixel++) {
            solve(learner, pixel);
            for (int unit = 0; unit < 512; unit++) {
                float weight = 0;
                for (int i = 0; i < ZOO_ESN_TRAINING; i++)
                    weight += learner->shares[i] * (float)sign_at(learner->states[i], unit);
                const float size = weight < 0 ? -weight : weight;
                if (size > largest) largest = size;
                const int32_t rounded = (int32_t)(size * (127 / largest) + 0.5f);
                model->readout[pixel][unit] = (int8_t)(weight < 0 ? -rounded : rounded);
            }
        }
    }
}

/* Adds a frame's vote to each pixel of the training blocks: +1 for bright, and -1 for dark. */
static void vote(zoo_esn_learner *learner, const zoo_esn_model *model, const frame_stats *stats,
                 const uint8_t *frame) {
    uint32_t bright[8], confident[8];
    for (int s = 0; s < STEPS; s++) {
        const int32_t source = zoo_esn_sources[s];
        if (ZOO_ESN_VOTES == 1 && source / ZOO_ESN_BLOCKS != learner->frames) continue;
        binarise(model, stats, frame, zoo_esn_zone[source % ZOO_ESN_BLOCKS], bright, confident);
        int8_t *votes = learner->shared.votes[s];
        for (int i = 0; i < 256; i++) votes[i] = (int8_t)(votes[i] + sign_at(bright, i));
    }
}

/* Adds a normal frame to the evaluator's sums. A block may have as many dark pixels as are not
 * confidently bright here, and vice versa. */
static void update_evaluator(zoo_esn_learner *learner, const zoo_esn_model *model,
                             zoo_esn_camera *camera, const frame_stats *stats,
                             const uint8_t *frame) {
    for (int b = 0; b < ZOO_ESN_BLOCKS; b++) {
        int32_t counts[3];
        count_pixels(model, camera, stats, frame, zoo_esn_zone[b], counts);
        for (int k = 0; k < 3; k++) {
            const int32_t allowed = k ? 256 - counts[3 - k] : counts[0];
            learner->sums[k][b] += allowed;
            learner->squares[k][b] += allowed * allowed;
        }
    }
}

/* Sets each count's mean, and its margin of gamma standard deviations plus a few pixels. */
static void set_limits(const zoo_esn_learner *learner, zoo_esn_model *model) {
    const int32_t n = ZOO_ESN_EVALUATOR_FRAMES;
    for (int k = 0; k < 3; k++) {
        for (int b = 0; b < ZOO_ESN_BLOCKS; b++) {
            const int32_t sum = learner->sums[k][b], usual = (sum + n / 2) / n;
            const int32_t scatter =
                learner->squares[k][b] - usual * sum + usual * (n * usual - sum);
            const int32_t variance = scatter / n * 256 + scatter % n * 256 / n;
            int32_t sigma_16ths = 0;
            while ((sigma_16ths + 1) * (sigma_16ths + 1) <= variance) sigma_16ths++;
            const int32_t base = k ? max_int(ZOO_ESN_LEAST_SHADED, 1) : ZOO_ESN_LEAST_WRONG;
            model->usual[k][b] = (uint16_t)usual;
            model->margin[k][b] =
                (uint16_t)(base + (ZOO_ESN_GAMMA_16THS * sigma_16ths + 128) / 256);
        }
    }
}

/* Returns the longest run of repeats that is not a freeze. A camera that mostly repeats itself has
 * no noise to go by, and is never called frozen. */
static int32_t compute_patience(const zoo_esn_learner *learner) {
    if (learner->changes < ZOO_ESN_FEWEST_CHANGES || learner->changes <= learner->repeats)
        return ZOO_ESN_FOREVER;
    const int is_trained = learner->frames >= ZOO_ESN_LEARNING_FRAMES;
    return is_trained && !learner->longest ? 1 : 4 * learner->longest + 4;
}

/* Takes the exposure from the first working frame. */
static void set_exposure(zoo_esn_model *model, const frame_stats *stats) {
    const int32_t fewer = min_int(stats->dark_pixels, ZONE_PIXELS - stats->dark_pixels);
    const int32_t faint = max_int(stats->bright_mean / 8, ZOO_ESN_LEAST_CONTRAST * LEVEL_SCALE);
    model->lit = max_int(stats->sum / (4 * PIXELS), ZOO_ESN_DARKEST_LIT);
    model->dark_pixels = stats->dark_pixels;
    model->plain = fewer < 2 * ZOO_ESN_BLOCKS || stats->bright_mean - stats->dark_mean < faint;
}

void zoo_esn_forget(zoo_esn_learner *learner, zoo_esn_model *model, zoo_esn_camera *camera) {
    unsigned char *bytes = (unsigned char *)learner;
    for (uint32_t i = 0; i < sizeof *learner; i++) bytes[i] = 0;
    for (int word = 0; word < 16; word++) camera->state[word / 8][word % 8] = 0xFFFFFFFFu;
    camera->fingerprint = 0;
    camera->run = model->dark_pixels = model->plain = 0;
    model->lit = ZOO_ESN_DARKEST_LIT;
    model->low = ZOO_ESN_ONE - 1;
    model->high = ZOO_ESN_ONE;
}

zoo_esn_verdict zoo_esn_watch(zoo_esn_learner *learner, zoo_esn_model *model,
                              zoo_esn_camera *camera, const uint8_t *frame, int32_t *heat) {
    if (learner->frames >= ZOO_ESN_LEARNING_FRAMES)
        return zoo_esn_judge(model, camera, frame, heat);
    zoo_esn_verdict verdict = {0, ZOO_ESN_REVIEW, ZOO_ESN_WORKING};
    const int32_t patience = compute_patience(learner), run_before = camera->run;
    frame_stats stats;
    for (int b = 0; heat && b < ZOO_ESN_BLOCKS; b++) heat[b] = 0;
    measure_frame(model, frame, learner->frames ? LEEWAY : ZONE_PIXELS, &stats);
    verdict.camera = check_camera(camera, &stats, patience);
    if (verdict.camera != ZOO_ESN_WORKING) return verdict;

    if (!learner->frames) set_exposure(model, &stats);
    if (!camera->run) {
        const int32_t ended = run_before <= patience ? run_before : 0;
        learner->changes++;
        learner->repeats += ended;
        learner->longest = max_int(learner->longest, ended);
    }
    const int32_t voting_frames = ZOO_ESN_LEARNING_FRAMES - ZOO_ESN_EVALUATOR_FRAMES;
    if (learner->frames < voting_frames)
        vote(learner, model, &stats, frame);
    else
        update_evaluator(learner, model, camera, &stats, frame);
    if (++learner->frames == voting_frames) fit_readout(learner, model, camera);
    if (learner->frames == ZOO_ESN_LEARNING_FRAMES) {
        set_limits(learner, model);
        model->patience = compute_patience(learner);
    }
    verdict.decision = ZOO_ESN_LEARNING;
    return verdict;
}
