/* From a frame to binary blocks. Pixels are computed as they are needed, and never stored. */

#define COLUMNS (ZOO_ESN_WIDTH / 16)
#define PIXELS ((int32_t)ZOO_ESN_HEIGHT * ZOO_ESN_WIDTH)
#define ZONE_PIXELS ((int32_t)ZOO_ESN_BLOCKS * 256)
#define FINE 64 /* mean levels are whole numbers of 1/64 */

#if ZOO_ESN_BLOCKS < 256
typedef uint16_t tally;
#else
typedef uint32_t tally;
#endif

typedef struct {
    uint32_t fingerprint;
    int32_t lit_pixels, sum;                 /* of the whole frame */
    int32_t mean, dark_pixels, dark, bright; /* of the zone */
} survey;

static int32_t least(int32_t a, int32_t b) { return a < b ? a : b; }
static int32_t most(int32_t a, int32_t b) { return a > b ? a : b; }
static int32_t size_of(int32_t a) { return a < 0 ? -a : a; }
static int32_t middle(int32_t a, int32_t b, int32_t c) {
    return most(least(a, b), least(most(a, b), c));
}

/* A pixel of the resized frame is the rounded mean of a box. Beyond the border, it goes on. */
static int32_t sensed(const uint8_t *frame, int32_t row, int32_t column) {
    const int32_t y = middle(0, row, ZOO_ESN_HEIGHT - 1), x = middle(0, column, ZOO_ESN_WIDTH - 1);
    const int32_t top = y * ZOO_ESN_FRAME_HEIGHT / ZOO_ESN_HEIGHT;
    const int32_t left = x * ZOO_ESN_FRAME_WIDTH / ZOO_ESN_WIDTH;
    const int32_t bottom = most((y + 1) * ZOO_ESN_FRAME_HEIGHT / ZOO_ESN_HEIGHT, top + 1);
    const int32_t right = most((x + 1) * ZOO_ESN_FRAME_WIDTH / ZOO_ESN_WIDTH, left + 1);
    const int32_t area = (bottom - top) * (right - left);
    int32_t sum = area / 2;
    for (int32_t i = top; i < bottom; i++)
        for (int32_t j = left; j < right; j++) sum += frame[i * ZOO_ESN_FRAME_WIDTH + j];
    return least(sum / area * ZOO_ESN_GAIN, 255);
}

/* 16 pixels from (y, x) on, each the median of 3 by 3 if the model despeckles. */
static void clean_line(const uint8_t *frame, int32_t y, int32_t x, uint8_t line[16]) {
    uint8_t low[3], mid[3], high[3]; /* the last three columns, sorted */
    for (int i = 0; i < 18; i++) {
        const int32_t b = sensed(frame, y, x + i - 1);
        const int32_t a = ZOO_ESN_DESPECKLE ? sensed(frame, y - 1, x + i - 1) : b;
        const int32_t c = ZOO_ESN_DESPECKLE ? sensed(frame, y + 1, x + i - 1) : b;
        low[i % 3] = (uint8_t)least(least(a, b), c);
        mid[i % 3] = (uint8_t)middle(a, b, c);
        high[i % 3] = (uint8_t)most(most(a, b), c);
        if (i < 2) continue;
        const int32_t median =
            middle(most(most(low[0], low[1]), low[2]), middle(mid[0], mid[1], mid[2]),
                   least(least(high[0], high[1]), high[2]));
        line[i - 2] = (uint8_t)(ZOO_ESN_DESPECKLE ? median : mid[(i - 1) % 3]);
    }
}

static uint32_t fingerprint(const uint8_t *frame) {
    uint32_t sum = 0;
    for (int32_t i = 0; i < PIXELS; i++) {
        uint32_t weight = (uint32_t)(i + 1) * 0x9E3779B1u;
        weight = (weight ^ (weight >> 15)) * 0x85EBCA6Bu;
        weight = (weight ^ (weight >> 13)) | 1u;
        sum += weight * (uint32_t)sensed(frame, i / ZOO_ESN_WIDTH, i % ZOO_ESN_WIDTH);
    }
    return sum;
}

/* Otsu's split. One with about the usual number of dark pixels is preferred. */
static void otsu(const tally counts[256], int32_t usual, int32_t leeway, survey *found) {
    uint32_t total = 0, sum = 0, below = 0;
    float best = -1;
    int best_is_near = 0;
    for (uint32_t level = 0; level < 256; level++) total += counts[level] * level;
    found->mean = (int32_t)(total / ZONE_PIXELS) * FINE;
    found->dark_pixels = 0;
    found->dark = found->bright = (int32_t)(total * FINE / ZONE_PIXELS);
    for (uint32_t level = 0; level < 256; level++) {
        below += counts[level];
        sum += counts[level] * level;
        const uint32_t above = ZONE_PIXELS - below;
        if (!below || !above) continue;
        const int32_t dark = (int32_t)(sum * FINE / below);
        const int32_t bright = (int32_t)((total - sum) * FINE / above);
        const float gap = (float)(bright - dark), square = gap * gap;
        const float pairs = (float)below * (float)above, merit = pairs * square;
        const int is_near = size_of((int32_t)below - usual) <= leeway;
        if (is_near < best_is_near || (is_near == best_is_near && merit <= best)) continue;
        best = merit;
        best_is_near = is_near;
        found->dark_pixels = (int32_t)below;
        found->dark = dark;
        found->bright = bright;
    }
}

static void look(const zoo_esn_model *model, const uint8_t *frame, int32_t leeway, survey *found) {
    tally counts[256];
    uint8_t line[16];
    for (int level = 0; level < 256; level++) counts[level] = 0;
    found->lit_pixels = found->sum = 0;
    for (int32_t block = 0, next = 0; block < PIXELS / 256; block++) {
        const int inside = next < ZOO_ESN_BLOCKS && zoo_esn_zone[next] == block;
        next += inside;
        for (int32_t y = 0; y < 16; y++) {
            clean_line(frame, block / COLUMNS * 16 + y, block % COLUMNS * 16, line);
            for (int x = 0; x < 16; x++) {
                found->lit_pixels += line[x] >= model->lit;
                found->sum += line[x];
                if (inside) counts[line[x]]++;
            }
        }
    }
    found->fingerprint = fingerprint(frame);
    otsu(counts, model->dark_pixels, leeway, found);
}

/* A pixel is sure if it is not close to the threshold. In a plain zone, "dark" is any other shade. */
static void binarise(const zoo_esn_model *model, const survey *seen, const uint8_t *frame,
                     int32_t block, uint32_t bright[8], uint32_t sure[8]) {
    const int plain = ZOO_ESN_TOLERANCE_256THS && model->plain;
    const int32_t reach = most(seen->mean / 3, ZOO_ESN_LEAST_REACH * FINE);
    const int32_t band =
        plain ? reach / 8 : (seen->bright - seen->dark) * ZOO_ESN_TOLERANCE_256THS / 256;
    uint8_t line[16];
    for (int word = 0; word < 8; word++) bright[word] = sure[word] = 0;
    for (int i = 0; i < 256; i++) {
        if (i % 16 == 0) clean_line(frame, block / COLUMNS * 16 + i / 16, block % COLUMNS * 16, line);
        const int32_t level = line[i % 16] * FINE;
        const int32_t above =
            plain ? reach - size_of(level - seen->mean) : level - (seen->dark + seen->bright) / 2;
        bright[i / 32] |= (uint32_t)(above > 0) << i % 32;
        sure[i / 32] |= (uint32_t)(size_of(above) >= band) << i % 32;
    }
}
