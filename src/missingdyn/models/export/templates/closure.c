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

enum { LINEAR, HERMITE, GAUSSIAN, PRODUCTS };
enum { MEAN, SCALE }; /* the regressions: of y, and of the size of its noise */

/* One term of a regression. From `lags` on, the members are places in the two tables. */
typedef struct {
    int regression, kind, taps, groups, outputs, axes, count, width;
    int lags, channels, sources, targets, structure; /* in `integers` */
    int matrix, offset, shape, weights, masses;      /* in `reals` */
} term;

#include "${name}_tables.h"

/* The places of the parts of a state. */
enum {
    IDENTITY, NOISY, SAMPLES, PREDICTED, RANDOM_HIGH, RANDOM_LOW, NOISE_GIVEN, WHITE,
    Y_VALUES = NY * SITES,
    SLOT = CHANNELS * SITES,
    CARRIED = WHITE + ${NAME}_NOISE_SIZE,
    EXPECTED = CARRIED + Y_VALUES,
    AMPLITUDE = EXPECTED + Y_VALUES,
    HISTORY = AMPLITUDE + Y_VALUES,
    SCRATCH = HISTORY + SLOTS * SLOT
};

static double *slot(double *s, int64_t time) {
    return s + HISTORY + (time % SLOTS + SLOTS) % SLOTS * SLOT;
}

static double clip(double value, double low, double high) {
    return value < low ? low : value > high ? high : value;
}

/* Add weights . z to `total`. */
static double dot(double total, const double *weights, const double *z, int count) {
    int k = 0;
    for (; k + 4 <= count; k += 4)
        total += fma(weights[k], z[k], weights[k + 1] * z[k + 1]) +
                 fma(weights[k + 2], z[k + 2], weights[k + 3] * z[k + 3]);
    for (; k < count; k++) total = fma(weights[k], z[k], total);
    return total;
}

/* e^x for x <= 0: x = n log 2 + r, and a Taylor series gives e^r. */
static double bump(double x) {
    const double *taylor = reals + TAYLOR;
    double n, r, series = taylor[0];
    if (isnan(x)) return x;
    x = clip(x, LEAST_EXPONENT, 0.0);
    n = fma(x, LOG2_E, ROUNDER) - ROUNDER;
    r = fma(n, -LOG_2_LOW, fma(n, -LOG_2_HIGH, x));
    for (int k = 1; k < TAYLOR_TERMS; k++) series = fma(series, r, taylor[k]);
    return ldexp(series, (int)n);
}

/* Each product of Hermite polynomials is a stem, over all axes but the last, times one more. */
static void add_hermite(const term *t, int group, double *z, double *out) {
    const int *stem = integers + t->structure; /* rows of parent, axis, degree and length */
    double *table = z + t->taps, *stems = table + t->axes * t->width;
    const double *last_axis = stems - t->width;
    for (int v = 0; v < t->axes; v++) {
        int row = group * t->axes + v;
        const double *box = reals + t->shape + 2 * row;
        double w = dot(reals[t->offset + row], reals + t->matrix + row * t->taps, z, t->taps);
        double before = 0.0, last = 1.0;
        w = clip(w, box[0], box[1]);
        for (int k = 0; k < t->width; k++) {
            double up = 1 / sqrt(k + 1.0), next = fma(w * up, last, before * (-sqrt(k) * up));
            table[v * t->width + k] = before = last;
            last = next;
        }
    }
    stems[0] = 1.0;
    for (int s = 1; s < t->count; s++)
        stems[s] = stems[stem[4 * s]] * table[stem[4 * s + 1] * t->width + stem[4 * s + 2]];
    for (int o = 0; o < t->outputs; o++) {
        const double *weights = reals + t->weights + (group * t->outputs + o) * t->count * t->width;
        for (int s = 0; s < t->count; s += 4) {
            double sums[4] = {0.0, 0.0, 0.0, 0.0};
            double *total = out + integers[t->targets + o] * SITES;
            for (int j = 0; j < 4; j++)
                for (int k = 0; k < stem[4 * (s + j) + 3]; k++)
                    sums[j] = fma(weights[(s + j) * t->width + k], last_axis[k], sums[j]);
            *total = dot(*total, sums, stems + s, 4);
        }
    }
}

static void add_gaussian(const term *t, int group, double *z, double *out) {
    const double *levels = reals + t->shape, *centres = levels + t->count;
    double *point = z + t->taps, *heights = point + t->axes;
    double own = 0.0, mass = t->masses ? 0.0 : 1.0;
    for (int v = 0; v < t->axes; v++) {
        point[v] = dot(reals[t->offset + v], reals + t->matrix + v * t->taps, z, t->taps);
        own = fma(point[v] * -0.5, point[v], own);
    }
    for (int k = 0; k < t->count; k++) {
        double exponent = own + levels[k];
        for (int v = 0; v < t->axes; v++) exponent = fma(centres[k * t->axes + v], point[v], exponent);
        heights[k] = bump(exponent);
        if (t->masses) mass = fma(reals[t->masses + k], heights[k], mass);
    }
    for (int o = 0; o < t->outputs; o++) {
        const double *weights = reals + t->weights + (group * t->outputs + o) * t->count;
        double sums[4] = {0.0, 0.0, 0.0, 0.0};
        for (int k = 0; k < t->count; k++) sums[k % 4] = fma(weights[k], heights[k], sums[k % 4]);
        out[integers[t->targets + o] * SITES] += ((sums[0] + sums[1]) + (sums[2] + sums[3])) / mass;
    }
}

static void add_products(const term *t, int group, double *z, double *out) {
    for (int k = 0; k < t->taps; k++) z[k] = (z[k] - reals[t->offset + k]) * reals[t->matrix + k];
    for (int p = 0; p < t->count; p++) {
        const int *factors = integers + t->structure + p * t->width;
        double product = 1.0;
        for (int k = 0; k < t->width; k++)
            if (factors[k] >= 0) product *= z[factors[k]];
        for (int o = 0; o < t->outputs; o++) {
            double *total = out + integers[t->targets + o] * SITES;
            *total = fma(reals[t->weights + (group * t->outputs + o) * t->count + p], product, *total);
        }
    }
}

static void add_linear(const term *t, int group, double *z, double *out) {
    for (int o = 0; o < t->outputs; o++) {
        int row = group * t->outputs + o;
        double *total = out + integers[t->targets + o] * SITES;
        *total = dot(*total + reals[t->offset + row], reals + t->matrix + row * t->taps, z, t->taps);
    }
}

static void evaluate(double *s, int regression, int64_t time, double *out) {
    double *z = s + SCRATCH;
    memset(out, 0, Y_VALUES * sizeof *out);
    for (const term *t = terms; t < terms + TERMS; t++) {
        if (t->regression != regression) continue;
        for (int site = 0; site < SITES; site++) {
            int group = t->groups > 1 ? site : 0;
            for (int k = 0; k < t->taps; k++) {
                int source = integers[t->sources + site * t->taps + k];
                z[k] = slot(s, time - integers[t->lags + k])[integers[t->channels + k] * SITES + source];
            }
            switch (t->kind) {
            case HERMITE: add_hermite(t, group, z, out + site); break;
            case GAUSSIAN: add_gaussian(t, group, z, out + site); break;
            case PRODUCTS: add_products(t, group, z, out + site); break;
            default: add_linear(t, group, z, out + site);
            }
        }
    }
}

/* The conditional mean of y, and the size of its noise. */
static void expect(double *s, int64_t time) {
    evaluate(s, MEAN, time, s + EXPECTED);
    evaluate(s, SCALE, time, s + AMPLITUDE);
    for (int i = 0; i < Y_VALUES; i++) {
        int c = i / SITES;
        s[EXPECTED + i] = clip(s[EXPECTED + i], reals[Y_RANGE + c], reals[Y_RANGE + NY + c]);
        if (FENCED) {
            double x = slot(s, time)[i];
            s[EXPECTED + i] += FENCE_RATE * (clip(x, reals[FENCE + c], reals[FENCE + NY + c]) - x);
        }
        s[AMPLITUDE + i] = SCALED ? clip(s[AMPLITUDE + i], LEAST_SCALE, LARGEST_SCALE) : 1.0;
    }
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

static void carry(double *s, int i, double residual, double innovation) {
    s[CARRIED + i] = reals[AR + i / SITES] * residual + reals[MA + i / SITES] * innovation;
}

/* With fewer sources than values, the noise is independent from site to site. */
static void predict(double *s, int64_t time, const double *white) {
    const int copies = Y_VALUES / SOURCES;
    double *y = slot(s, time) + NX * SITES;
    expect(s, time);
    for (int i = 0; i < Y_VALUES; i++) {
        const double *factor = reals + FACTOR + i / copies * SOURCES;
        double innovation = 0.0;
        for (int k = 0; white && k < SOURCES; k++) innovation += factor[k] * white[k * copies + i % copies];
        y[i] = s[EXPECTED + i] + s[AMPLITUDE + i] * (s[CARRIED + i] + innovation);
        carry(s, i, s[CARRIED + i] + innovation, innovation);
    }
}

static double trend(int i, double clock) {
    double value = 0.0;
    for (int power = TREND_POWERS - 1; power >= 0; power--)
        value = value * ((clock - TREND_MIDDLE) / TREND_LENGTH) + reals[TREND + power * NX * SITES + i];
    return value;
}

/* They are the last channels of a sample. */
static void write_cycles(double *sample, double clock) {
    double *wave = sample + SLOT - 2 * HARMONICS * SITES;
    for (int k = 0; k < HARMONICS; k++) {
        double phase = reals[FREQUENCIES + k] * clock;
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
    for (int i = 0; stepped && i < NX * SITES; i++)
        *rest++ = (stepped[i] - (present[i] + trend(i, clock + ${NAME}_DT))) / ${NAME}_DT;
    for (int i = 0; u && i < INPUTS * SITES; i++) *rest++ = u[integers[INPUT_PLACES + i]];
    write_cycles(present, clock);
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
        double residual = (known - s[EXPECTED + i]) / s[AMPLITUDE + i];
        slot(s, now)[NX * SITES + i] = known;
        if (now >= ${NAME}_PAST - WARM_UP) carry(s, i, residual, residual - s[CARRIED + i]);
    }
    s[PREDICTED] = s[SAMPLES];
}

void ${name}_term(${name}_state *state, ${c_parameters}, double *y) {
    double *s = state->values, *white = s + WHITE;
    const int64_t now = record(s, ${c_sample});
    for (; s[PREDICTED] < s[SAMPLES] + AHEAD; s[PREDICTED] += 1, white += Y_VALUES) {
        for (int i = 0; s[NOISY] && !s[NOISE_GIVEN] && i < Y_VALUES; i++) white[i] = normal(s);
        predict(s, (int64_t)s[PREDICTED], s[NOISY] ? white : NULL);
    }
    s[NOISE_GIVEN] = 0;
    for (int i = 0; i < Y_VALUES; i++) {
        y[i] = ${trend_rate};
        for (int k = 0; k < SHARE_COUNT; k++)
            y[i] += reals[SHARES + k] * slot(s, now - integers[SHARE_LAGS + k])[NX * SITES + i];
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
