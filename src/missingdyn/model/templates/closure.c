/* A closure that missingdyn ${version} fitted; see ${name}.h.
 *
 * A kernel's terms nearly cancel, so the sums are taken in the order that Python uses.
 * Do not compile this file with -ffast-math.
 */
#include "${name}.h"

#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

#include "${name}_tables.h"

/* The places of the parts of a state. */
enum {
    IDENTITY, NOISY, SAMPLES, PREDICTED, RANDOM_HIGH, RANDOM_LOW, NOISE_GIVEN, WHITE,
    Y_VALUES = NY * SITES,
    SLOT = CHANNELS * SITES,
    CARRIED = WHITE + ${NAME}_NOISE_SIZE,
    EXPECTED = CARRIED + Y_VALUES,
    RESIDUAL = EXPECTED + Y_VALUES,
    HISTORY = RESIDUAL + Y_VALUES,
    OWN = HISTORY + SLOTS * SLOT,
    SCRATCH = OWN + OWN_SIZE
};

static double *slot(double *s, int64_t time) {
    return s + HISTORY + (time % SLOTS + SLOTS) % SLOTS * SLOT;
}

static inline double clip(double value, double low, double high) {
    return value < low ? low : value > high ? high : value;
}

/* Add weights . z to `total`. */
static inline double dot(double total, const double *weights, const double *z, int count) {
    int k = 0;
    for (; k + 4 <= count; k += 4)
        total += fma(weights[k], z[k], weights[k + 1] * z[k + 1]) +
                 fma(weights[k + 2], z[k + 2], weights[k + 3] * z[k + 3]);
    for (; k < count; k++) total = fma(weights[k], z[k], total);
    return total;
}
${functions}
/* The conditional mean of y. */
static void expect(double *s, int64_t time) {
    double *const out = s + EXPECTED, *const mean = out, *const present = slot(s, time);
    (void)mean, (void)present; /* only some parts read them */
${mean}
}

/* Uniform in (0, 1), by SplitMix64 (Steele, Lea and Flood, 2014). */
static double uniform(double *s) {
    uint64_t z = ((uint64_t)s[RANDOM_HIGH] << 32 | (uint64_t)s[RANDOM_LOW]) + 0x9e3779b97f4a7c15u;
    s[RANDOM_HIGH] = (double)(z >> 32);
    s[RANDOM_LOW] = (double)(z & 0xffffffffu);
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9u;
    z = (z ^ z >> 27) * 0x94d049bb133111ebu;
    return ldexp((double)((z ^ z >> 31) >> 12) + 0.5, -52);
}

/* By Box and Muller's method. */
static double normal(double *s) {
    double radius = sqrt(-2 * log(uniform(s)));
    return radius * cos(TWO_PI * uniform(s));
}

/* Draw y. Without noise, `white` holds zeros. */
static void predict(double *s, int64_t time, const double *white) {
    double *const present = slot(s, time), *const y = present + NX * SITES;
    double *const mean = s + EXPECTED, *const residual = s + RESIDUAL, *const carried = s + CARRIED;
    (void)white, (void)carried;
    expect(s, time);
    memset(residual, 0, Y_VALUES * sizeof *residual);
    if (s[NOISY] || WARM_UP) {
${residual}
    }
    for (int i = 0; i < Y_VALUES; i++) y[i] = mean[i] + residual[i];
${draw}
}

/* Let the noise take in a residual of the past. */
static void recall(double *s, int64_t time) {
    double *const mean = s + EXPECTED, *const residual = s + RESIDUAL, *const carried = s + CARRIED;
    (void)time, (void)mean, (void)residual, (void)carried;
${remember}
}

static double trend(int i, double clock) {
    double value = 0.0;
    for (int power = TREND_POWERS - 1; power >= 0; power--)
        value = value * ((clock - TREND_MIDDLE) / TREND_LENGTH) + TREND[power * NX * SITES + i];
    return value;
}

static void write_cycles(double *sample, double clock) {
    double *wave = sample + FIRST_CYCLE * SITES;
    for (int k = 0; k < HARMONICS; k++) {
        double phase = FREQUENCIES[k] * clock;
        for (int site = 0; site < SITES; site++) *wave++ = cos(phase);
        for (int site = 0; site < SITES; site++) *wave++ = sin(phase);
    }
}

/* Write all of a sample but its y, and return its number. */
static int64_t record(double *s, double t, const double *x, const double *u, const double *stepped) {
    const int64_t now = (int64_t)s[SAMPLES];
    const double clock = t - ORIGIN;
    double *present = slot(s, now), *rest = present + NX * SITES + Y_VALUES;
    for (int i = 0; i < NX * SITES; i++) present[i] = x[i] - trend(i, clock);
    for (int i = 0; stepped && i < NX * SITES; i++) {
        const double turn = TURNS[i / SITES]; /* 0 unless it is an angle */
        double change = stepped[i] - (present[i] + trend(i, clock + ${NAME}_DT));
        if (turn > 0) change -= turn * rint(change / turn);
        *rest++ = change / ${NAME}_DT;
    }
    for (int i = 0; u && i < INPUTS * SITES; i++) *rest++ = u[INPUT_PLACES[i]];
    write_cycles(present, clock);
${signals}
    for (int lag = 1; now == 0 && lag < SLOTS; lag++) memcpy(slot(s, -lag), present, SLOT * sizeof *s);
    /* The cycles of later samples are known already. Their other drivers stay as they are now. */
    for (int lead = 1; lead <= AHEAD; lead++) {
        const int first = NX * SITES + Y_VALUES;
        memcpy(slot(s, now + lead) + first, present + first, (SLOT - first) * sizeof *s);
        write_cycles(slot(s, now + lead), clock + lead * ${NAME}_DT);
    }
    s[SAMPLES] += 1;
    return now;
}

void ${name}_start(${name}_state *state, int seed, int noisy) {
    double *s = state->values;
    memset(state, 0, sizeof *state);
    s[IDENTITY] = FINGERPRINT;
    s[NOISY] = noisy && HAS_NOISE;
    s[RANDOM_HIGH] = (uint32_t)seed;
}

void ${name}_remember(${name}_state *state, ${c_parameters}, const double *y) {
    double *s = state->values;
    const int64_t now = record(s, ${c_sample});
    expect(s, now);
    for (int i = 0; i < Y_VALUES; i++) {
        double known = y ? y[i] - ${trend_rate} : s[EXPECTED + i];
        s[RESIDUAL + i] = known - s[EXPECTED + i];
        slot(s, now)[NX * SITES + i] = known;
    }
    if (now >= ${NAME}_PAST - WARM_UP) recall(s, now);
    s[PREDICTED] = s[SAMPLES];
}

void ${name}_term(${name}_state *state, ${c_parameters}, double *y) {
    double *s = state->values, *white = s + WHITE;
    const int64_t now = record(s, ${c_sample});
    for (; s[PREDICTED] < s[SAMPLES] + AHEAD; s[PREDICTED] += 1, white += Y_VALUES) {
        for (int i = 0; s[NOISY] && !s[NOISE_GIVEN] && i < Y_VALUES; i++) white[i] = normal(s);
        if (!s[NOISY]) memset(white, 0, Y_VALUES * sizeof *white);
        predict(s, (int64_t)s[PREDICTED], white);
    }
    s[NOISE_GIVEN] = 0;
    for (int i = 0; i < Y_VALUES; i++) {
        y[i] = ${trend_rate};
        for (int k = 0; k < SHARE_COUNT; k++)
            y[i] += SHARES[k] * slot(s, now - SHARE_LAGS[k])[NX * SITES + i];
    }
}

void ${name}_give_noise(${name}_state *state, const double *white) {
    memcpy(state->values + WHITE, white, ${NAME}_NOISE_SIZE * sizeof *white);
    state->values[NOISE_GIVEN] = 1;
}

int ${name}_save(const ${name}_state *state, const char *path) {
    FILE *file = fopen(path, "wb");
    int whole;
    if (!file) return 1;
    whole = fwrite(state, sizeof *state, 1, file) == 1;
    return fclose(file) != 0 || !whole;
}

int ${name}_restore(${name}_state *state, const char *path) {
    FILE *file = fopen(path, "rb");
    double identity;
    int read;
    if (!file) return 1;
    read = fread(&identity, sizeof identity, 1, file) == 1 && identity == FINGERPRINT &&
           fseek(file, 0, SEEK_END) == 0 && ftell(file) == (long)sizeof *state &&
           fseek(file, 0, SEEK_SET) == 0 && fread(state, sizeof *state, 1, file) == 1;
    fclose(file);
    return !read;
}
