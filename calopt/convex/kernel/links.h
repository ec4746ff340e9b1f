/* From u to r = clip(g⁻¹(u)) for each built-in entropy, on a run of rows. See convex/entropy.py. */

/* In the order of `Link` in __init__.py. */
enum { LINEAR, EXPONENTIAL, POWER, CROSS, SHIFTED, HUBER, LOGIT, SINH };

/* Raking on up to so many pieces takes a single loop. */
#define MOST_FUSED 4

/* The parameters are α for POWER, m for HUBER, and L, C − L, q and A for LOGIT. */
typedef struct {
    int kind;
    PerRow offset, scale, lower, upper, parameters[4];
} Link;

/* eˣ within two units in the last place. Unlike that of the C library, it works on several x at once. */
INLINE double exponential(double x) {
    const double shift = 6755399441055744.0; /* 1.5 · 2⁵², which leaves a whole number in the last bits */
    x = x < -746 ? -746 : x;
    x = x > 710 ? 710 : x;
    double k = (x * 1.4426950408889634 + shift) - shift;
    double r = (x - k * 6.93147180369123816490e-01) - k * 1.90821492927058770002e-10;
    double r2 = r * r, r4 = r2 * r2;
    double a = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
    double b = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    double c = (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600 + r * (1.0 / 6227020800.0));
    double series = 1 + (r + r2 * (a + r4 * (b + r4 * c)));
    /* 2ᵏ comes in two halves, so that the product overflows and vanishes where eˣ does. */
    union { double value; uint64_t bits; } first = {k / 2 + shift}, second = {k - (first.value - shift) + shift};
    first.bits = (first.bits + 1023) << 52, second.bits = (second.bits + 1023) << 52;
    return series * first.value * second.value;
}

/* The values of a run. One number is written out in `room`. */
INLINE const double *in_run(PerRow given, Py_ssize_t at, Py_ssize_t n, double *room) {
    if (given.each)
        return given.each + at;
    for (Py_ssize_t i = 0; i < n; i++)
        room[i] = given.all;
    return room;
}

#define EACH_LANE for (int j = 0; j < lanes; j++)
#define EACH(formula) for (Py_ssize_t i = 0; i < n; i++) u[i] = (formula)

INLINE void power(double alpha, Py_ssize_t n, double *restrict u) {
    double beyond = alpha > 0 ? 0 : INFINITY; /* where u is past the range of g */
    EACH(alpha * u[i]);
    if (alpha == 1)
        EACH(u[i] <= 0 ? beyond : u[i]);
    else if (alpha == -1)
        EACH(u[i] <= 0 ? beyond : 1 / u[i]);
    else if (alpha == -0.5)
        EACH(u[i] <= 0 ? beyond : (1 / u[i]) * (1 / u[i]));
    else if (alpha == -2)
        EACH(u[i] <= 0 ? beyond : sqrt(1 / u[i]));
    else if (alpha == 0.5)
        EACH(u[i] <= 0 ? beyond : u[i] * u[i]);
    else
        EACH(u[i] <= 0 ? beyond : pow(u[i], 1 / alpha));
}

INLINE void logit(const PerRow *given, Py_ssize_t at, Py_ssize_t n, double *restrict u) {
    double room[4][RUN];
    const double *low = in_run(given[0], at, n, room[0]), *below = in_run(given[1], at, n, room[1]);
    const double *q = in_run(given[2], at, n, room[2]), *rate = in_run(given[3], at, n, room[3]);
    EACH(low[i] + below[i] / (q[i] + (1 - q[i]) * exponential(-rate[i] * u[i])));
}

/* From x′λ to g⁻¹(o + x′λ/v). */
INLINE void invert(const Link *link, Py_ssize_t at, Py_ssize_t n, double *restrict u) {
    double room[RUN], m = link->parameters[0].all;
    if (link->scale.each || link->scale.all != 1) {
        const double *scale = in_run(link->scale, at, n, room);
        EACH(u[i] / scale[i]);
    }
    if (link->offset.each || link->offset.all != 0) {
        const double *offset = in_run(link->offset, at, n, room);
        EACH(u[i] + offset[i]);
    }
    switch (link->kind) {
    case EXPONENTIAL:
        EACH(exponential(u[i]));
        break;
    case POWER:
        power(m, n, u);
        break;
    case CROSS:
        EACH(u[i] >= 0 ? INFINITY : -1 / expm1(u[i]));
        break;
    case SHIFTED:
        EACH(1 + exponential(u[i]));
        break;
    case HUBER:
        EACH(fabs(u[i]) >= m ? u[i] * INFINITY : m * u[i] / sqrt((m - u[i]) * (m + u[i])));
        break;
    case LOGIT:
        logit(link->parameters, at, n, u);
        break;
    case SINH:
        EACH(asinh(2 * u[i]) / 2);
        EACH(u[i] + sqrt(u[i] * u[i] + 1));
    }
}

/* NaN stays NaN. */
INLINE void clip(const Link *link, Py_ssize_t at, Py_ssize_t n, double *restrict u) {
    double least = link->lower.all, most = link->upper.all;
    const double *lower = link->lower.each, *upper = link->upper.each;
    if (lower)
        EACH(u[i] < lower[at + i] ? lower[at + i] : u[i]);
    else if (least > -INFINITY)
        EACH(u[i] < least ? least : u[i]);
    if (upper)
        EACH(u[i] > upper[at + i] ? upper[at + i] : u[i]);
    else if (most < INFINITY)
        EACH(u[i] > most ? most : u[i]);
}

/* Raking needs eˣ only for the cells: a row's r is the product of theirs. If that is so and no partial
 * product can overflow, the table gets those factors.
 */
static int as_factors(const Matrix *x, const Link *link, double *table) {
    if (link->kind != EXPONENTIAL || x->plain < x->count || link->offset.each || link->scale.each)
        return 0;
    double limit = 600.0 / (x->count + 1);
    int small = fabs(link->offset.all) < limit;
    for (Py_ssize_t cell = 0; cell < x->cells; cell++)
        small &= fabs(table[cell] / link->scale.all) < limit;
    for (Py_ssize_t cell = 0; small && cell < x->cells; cell++)
        table[cell] = exponential(table[cell] / link->scale.all);
    return small;
}

/* Raking in one loop, for so many pieces and for bounds that are the same in all rows. With several
 * `lanes`, as many members work on the same rows, and their factors and sums stand side by side.
 */
INLINE void rake_by(int pieces, int lanes, const Matrix *x, const Link *link, const double *restrict factors,
                    const double *const *bases, double *const *ratios, Py_ssize_t at, Py_ssize_t n,
                    double *restrict sums) {
    const uint16_t *codes[MOST_FUSED];
    Py_ssize_t first[MOST_FUSED], cells[MOST_FUSED];
    const double *base[LANES];
    double *out[LANES], r[LANES], own[LANES];
    double start = exponential(link->offset.all), least = link->lower.all, most = link->upper.all;
    for (int k = 0; k < pieces; k++)
        codes[k] = x->pieces[k].codes + at, first[k] = x->pieces[k].first;
    EACH_LANE base[j] = bases[j], out[j] = ratios[j];
    for (Py_ssize_t i = 0; i < n; i++) {
        EACH_LANE r[j] = start;
        for (int k = 0; k < pieces; k++) {
            cells[k] = (first[k] + codes[k][i]) * lanes;
            EACH_LANE r[j] *= factors[cells[k] + j];
        }
        EACH_LANE r[j] = r[j] > least ? r[j] : least;
        EACH_LANE r[j] = r[j] < most ? r[j] : most;
        EACH_LANE own[j] = base[j][i];
        EACH_LANE out[j][i] = r[j];
        EACH_LANE r[j] *= own[j];
        for (int k = 0; k < pieces; k++) {
            EACH_LANE own[j] = sums[cells[k] + j] + r[j];
            EACH_LANE sums[cells[k] + j] = own[j];
        }
    }
}

INLINE void rake(int lanes, const Matrix *x, const Link *link, const double *factors,
                 const double *const *bases, double *const *ratios, Py_ssize_t at, Py_ssize_t n, double *sums) {
    if (x->count == 1)
        rake_by(1, lanes, x, link, factors, bases, ratios, at, n, sums);
    else if (x->count == 2)
        rake_by(2, lanes, x, link, factors, bases, ratios, at, n, sums);
    else if (x->count == 3)
        rake_by(3, lanes, x, link, factors, bases, ratios, at, n, sums);
    else
        rake_by(4, lanes, x, link, factors, bases, ratios, at, n, sums);
}

INLINE int can_fuse(const Matrix *x, const Link *link) {
    return x->count <= MOST_FUSED && !link->lower.each && !link->upper.each;
}
