/* Turns a frame into binary blocks. To save RAM, pixels are computed as needed, not stored. */

#define COLUMNS (ZOO_ESN_WIDTH / 16)
#define PIXELS ((int32_t)ZOO_ESN_HEIGHT * ZOO_ESN_WIDTH)
#define ZONE_PIXELS ((int32_t)ZOO_ESN_BLOCKS * 256)
#define LEVEL_SCALE 64 /* Mean grey levels are fixed-point numbers, in units of 1/64. */

#if ZOO_ESN_BLOCKS < 256
typedef uint16_t pixel_count;
#else
typedef uint32_t pixel_count;
#endif

/* What one pass over a frame measures. The three means are in units of 1 / LEVEL_SCALE. */
typedef struct {
    uint32_t fingerprint;
    int32_t lit_pixels, sum;                           /* of the whole frame */
    int32_t dark_pixels, mean, dark_mean, bright_mean; /* of the zone */
} frame_stats;

static int32_t min_int(int32_t a, int32_t b) { return a < b ? a : b; }
static int32_t max_int(int32_t a, int32_t b) { return a > b ? a : b; }
static int32_t abs_int(int32_t a) { return a < 0 ? -a : a; }
static int32_t median3(int32_t a, int32_t b, int32_t c) {
    return max_int(min_int(a, b), min_int(max_int(a, b), c));
}

/* Returns a pixel of the resized frame: the rounded mean of a box. Edge pixels repeat outwards. */
static int32_t read_pixel(const uint8_t *frame, int32_t row, int32_t column) {
    const int32_t y = median3(0, row, ZOO_ESN_HEIGHT - 1);
    const int32_t x = median3(0, column, ZOO_ESN_WIDTH - 1);
    const int32_t top = y * ZOO_ESN_FRAME_HEIGHT / ZOO_ESN_HEIGHT;
    const int32_t left = x * ZOO_ESN_FRAME_WIDTH / ZOO_ESN_WIDTH;
    const int32_t bottom = max_int((y + 1) * ZOO_ESN_FRAME_HEIGHT / ZOO_ESN_HEIGHT, top + 1);
    const int32_t right = max_int((x + 1) * ZOO_ESN_FRAME_WIDTH / ZOO_ESN_WIDTH, left + 1);
    const int32_t area = (bottom - top) * (right - left);
    int32_t sum = area / 2;
    for (int32_t i = top; i < bottom; i++)
        for (int32_t j = left; j < right; j++) sum += frame[i * ZOO_ESN_FRAME_WIDTH + j];
    return min_int(sum / area * ZOO_ESN_GAIN, 255);
}

/* Fills `line` with 16 pixels from (y, x) on, each the median of 3 by 3 if the model despeckles. */
static void read_line(const uint8_t *frame, int32_t y, int32_t x, uint8_t line[16]) {
    uint8_t low[3], mid[3], high[3]; /* the last three columns, sorted */
    for (int i = 0; i < 18; i++) {
        const int32_t b = read_pixel(frame, y, x + i - 1);
        const int32_t a = ZOO_ESN_DESPECKLE ? read_pixel(frame, y - 1, x + i - 1) : b;
        const int32_t c = ZOO_ESN_DESPECKLE ? read_pixel(frame, y + 1, x + i - 1) : b;
        low[i % 3] = (uint8_t)min_int(min_int(a, b), c);
        mid[i % 3] = (uint8_t)median3(a, b, c);
        high[i % 3] = (uint8_t)max_int(max_int(a, b), c);
        if (i < 2) continue;
        const int32_t median =
            median3(max_int(max_int(low[0], low[1]), low[2]), median3(mid[0], mid[1], mid[2]),
                   min_int(min_int(high[0], high[1]), high[2]));
        line[i - 2] = (uint8_t)(ZOO_ESN_DESPECKLE ? median : mid[(i - 1) % 3]);
    }
}

/* Returns a weighted sum of the pixels, which a change to any one of them changes. */
static uint32_t hash_frame(const uint8_t *frame) {
    uint32_t sum = 0;
    for (int32_t i = 0; i < PIXELS; i++) {
        uint32_t weight = (uint32_t)(i + 1) * 0x9E3779B1u;
        weight = (weight ^ (weight >> 15)) * 0x85EBCA6Bu;
        weight = (weight ^ (weight >> 13)) | 1u;
        sum += weight * (uint32_t)read_pixel(frame, i / ZOO_ESN_WIDTH, i % ZOO_ESN_WIDTH);
    }
    return sum;
}

/* Finds Otsu's split. It prefers one with `usual` dark pixels, give or take `leeway`. */
static void otsu(const pixel_count counts[256], int32_t usual, int32_t leeway, frame_stats *stats) {
    uint32_t total = 0, sum = 0, below = 0;
    float best = -1;
    int best_is_near = 0;
    for (uint32_t level = 0; level < 256; level++) total += counts[level] * level;
    stats->mean = (int32_t)(total / ZONE_PIXELS) * LEVEL_SCALE;
    stats->dark_pixels = 0;
    stats->dark_mean = stats->bright_mean = (int32_t)(total * LEVEL_SCALE / ZONE_PIXELS);
    for (uint32_t level = 0; level < 256; level++) {
        below += counts[level];
        sum += counts[level] * level;
        const uint32_t above = ZONE_PIXELS - below;
        if (!below || !above) continue;
        const int32_t dark = (int32_t)(sum * LEVEL_SCALE / below);
        const int32_t bright = (int32_t)((total - sum) * LEVEL_SCALE / above);
        const float gap = (float)(bright - dark), square = gap * gap;
        const float pairs = (float)below * (float)above, variance = pairs * square;
        const int is_near = abs_int((int32_t)below - usual) <= leeway;
        if (is_near < best_is_near || (is_near == best_is_near && variance <= best)) continue;
        best = variance;
        best_is_near = is_near;
        stats->dark_pixels = (int32_t)below;
        stats->dark_mean = dark;
        stats->bright_mean = bright;
    }
}

static void measure_frame(const zoo_esn_model *model, const uint8_t *frame, int32_t leeway,
                          frame_stats *stats) {
    pixel_count counts[256];
    uint8_t line[16];
    for (int level = 0; level < 256; level++) counts[level] = 0;
    stats->lit_pixels = stats->sum = 0;
    for (int32_t block = 0, next = 0; block < PIXELS / 256; block++) {
        const int inside = next < ZOO_ESN_BLOCKS && zoo_esn_zone[next] == block;
        next += inside;
        for (int32_t y = 0; y < 16; y++) {
            read_line(frame, block / COLUMNS * 16 + y, block % COLUMNS * 16, line);
            for (int x = 0; x < 16; x++) {
                stats->lit_pixels += line[x] >= model->lit;
                stats->sum += line[x];
                if (inside) counts[line[x]]++;
            }
        }
    }
    stats->fingerprint = hash_frame(frame);
    otsu(counts, model->dark_pixels, leeway, stats);
}

/* Sets a bit for each pixel of a block that is bright, and for each that is confident: not close to
 * the threshold. In a zone of one shade, "bright" means that shade and "dark" any other. */
static void binarise(const zoo_esn_model *model, const frame_stats *stats, const uint8_t *frame,
                     int32_t block, uint32_t bright[8], uint32_t confident[8]) {
    const int is_uniform = ZOO_ESN_TOLERANCE_256THS && model->plain;
    const int32_t max_deviation = max_int(stats->mean / 3, ZOO_ESN_LEAST_REACH * LEVEL_SCALE);
    const int32_t threshold = (stats->dark_mean + stats->bright_mean) / 2;
    const int32_t contrast = stats->bright_mean - stats->dark_mean;
    const int32_t tolerance =
        is_uniform ? max_deviation / 8 : contrast * ZOO_ESN_TOLERANCE_256THS / 256;
    uint8_t line[16];
    for (int word = 0; word < 8; word++) bright[word] = confident[word] = 0;
    for (int i = 0; i < 256; i++) {
        if (i % 16 == 0)
            read_line(frame, block / COLUMNS * 16 + i / 16, block % COLUMNS * 16, line);
        const int32_t level = line[i % 16] * LEVEL_SCALE;
        const int32_t margin =
            is_uniform ? max_deviation - abs_int(level - stats->mean) : level - threshold;
        bright[i / 32] |= (uint32_t)(margin > 0) << i % 32;
        confident[i / 32] |= (uint32_t)(abs_int(margin) >= tolerance) << i % 32;
    }
}
