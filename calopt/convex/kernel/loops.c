/* The compiled passes over the rows. __init__.py says what each computes, and NumPy can do the same.
 *
 * A call works through `spans`, one for each member of a batch: its first row, the end of its rows, and
 * how far from those rows its weights lie. Each member has its own results, summed in the order of its
 * rows, and no loop needs the interpreter.
 */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Raised with every change to what the functions take. */
#define INTERFACE 1

#ifdef _MSC_VER
#define restrict __restrict
#define INLINE static __forceinline
#else
#define INLINE static inline __attribute__((always_inline))
#endif

/* A second copy for processors with wide vectors. Without fused multiplication it rounds alike. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define WIDE __attribute__((target_clones("avx2", "default")))
#else
#define WIDE
#endif

#include "buffers.h"
#include "matrix.h"
#include "gram.h"
#include "links.h"
#include "walk.h"

/* The sums of the cells start afresh after so many runs, which keeps their rounding small. */
#define RUNS_A_SUM 128

typedef struct {
    Py_ssize_t first, end, shift;
} Span;

/* What all passes take: the matrix, the members, and the weights or bases of their rows. */
typedef struct {
    Call call;
    Matrix x;
    const Span *spans;
    Span whole;
    const double *weights;
    Py_ssize_t members, length;
} Pass;

static void read_pass(Pass *pass, PyObject *blocks, PyObject *spans, PyObject *weights) {
    Call *call = &pass->call;
    begin(call);
    read_matrix(call, &pass->x, blocks);
    Py_ssize_t numbers = spans == Py_None ? 3 : -1;
    pass->length = weights == Py_None || spans == Py_None ? pass->x.rows : -1;
    pass->weights = weights == Py_None ? NULL : entries(call, weights, "d", 8, 0, &pass->length);
    pass->whole = (Span){0, pass->x.rows, 0};
    pass->spans = numbers > 0 ? &pass->whole : entries(call, spans, "ilqn", sizeof(Py_ssize_t), 0, &numbers);
    pass->members = numbers / 3;
    for (Py_ssize_t m = 0; m < pass->members && !call->failed; m++) {
        Span s = pass->spans[m];
        if (s.first < 0 || s.end < s.first || s.end > pass->x.rows || s.shift < 0 || s.shift > pass->length - s.end)
            refuse(call, "these spans");
    }
}

/* Runs the loops without the interpreter's lock. They give 0 for a code that has no cell. */
#define FINISH(pass, loops)                                                                            \
    int fits = 1;                                                                                      \
    if (!pass.call.failed) {                                                                           \
        Py_BEGIN_ALLOW_THREADS fits = loops;                                                           \
        Py_END_ALLOW_THREADS                                                                           \
    }                                                                                                  \
    if (!fits)                                                                                         \
        refuse(&pass.call, "a code that has no cell");                                                 \
    return end(&pass.call)

INLINE Py_ssize_t run_length(Py_ssize_t at, Span span) { return span.end - at < RUN ? span.end - at : RUN; }

/* Rakes the members from m on at once, if as many as there are lanes have the same rows. Each gets the
 * very numbers that it would get alone. The tables have room for one member, and then for all lanes.
 */
INLINE int side_by_side(const Pass *pass, Py_ssize_t m, const Link *link, const double *multipliers,
                        double *ratios, double *totals, double *table, double *sums) {
    const Matrix *x = &pass->x;
    const Span *spans = pass->spans + m;
    const int lanes = LANES;
    double *factors = table + x->cells, *all = sums + x->cells, *out[LANES];
    const double *bases[LANES];
    if (m + lanes > pass->members || !link || !ratios || !totals || !can_fuse(x, link))
        return 0;
    EACH_LANE if (spans[j].first != spans->first || spans[j].end != spans->end) return 0;
    if (!codes_fit(x, spans->first, spans->end - spans->first))
        return 0;
    EACH_LANE {
        to_cells(x, multipliers + (m + j) * x->width, table);
        if (!as_factors(x, link, table))
            return 0;
        for (Py_ssize_t cell = 0; cell < x->cells; cell++)
            factors[cell * lanes + j] = table[cell];
    }
    for (Py_ssize_t at = spans->first, n = RUN * RUNS_A_SUM; at < spans->end; at += n) {
        EACH_LANE bases[j] = pass->weights + spans[j].shift + at, out[j] = ratios + spans[j].shift + at;
        rake(LANES, x, link, factors, bases, out, at, spans->end - at < n ? spans->end - at : n, all);
        EACH_LANE {
            for (Py_ssize_t cell = 0; cell < x->cells; all[cell++ * lanes + j] = 0)
                sums[cell] = all[cell * lanes + j];
            to_columns(x, 0, x->cells, sums, totals + (m + j) * x->width);
        }
    }
    return 1;
}

/* Without a link the weights are summed as they are. Without totals, nothing is summed. */
WIDE static int sweep(const Pass *pass, const Link *link, const double *multipliers, double *ratios,
                      double *totals, double *table, double *sums) {
    const Matrix *x = &pass->x;
    double room[RUN], products[RUN];
    for (Py_ssize_t m = 0; m < pass->members; m++) {
        Span span = pass->spans[m];
        if (side_by_side(pass, m, link, multipliers, ratios, totals, table, sums)) {
            m += LANES - 1;
            continue;
        }
        if (link)
            to_cells(x, multipliers + m * x->width, table);
        int factors = link && as_factors(x, link, table);
        int fused = factors && totals && can_fuse(x, link);
        double start = factors ? exponential(link->offset.all) : 0;
        for (Py_ssize_t at = span.first, runs = 1; at < span.end; at += RUN, runs++) {
            Py_ssize_t n = run_length(at, span);
            const double *w = totals ? pass->weights + span.shift + at : NULL;
            double *u = ratios ? ratios + span.shift + at : room;
            if (!codes_fit(x, at, n))
                return 0;
            if (fused) {
                rake(1, x, link, table, &w, &u, at, n, sums);
            } else if (link) {
                EACH(start);
                if (factors) {
                    gather(x, table, at, n, 1, u);
                } else {
                    gather(x, table, at, n, 0, u);
                    invert(link, at, n, u);
                }
                clip(link, at, n, u);
                for (Py_ssize_t i = 0; totals && i < n; i++)
                    products[i] = u[i] * w[i];
            }
            if (totals && !fused)
                scatter(x, link ? products : w, at, n, sums);
            if (totals && (runs % RUNS_A_SUM == 0 || at + n == span.end))
                to_columns(x, 0, x->cells, sums, totals + m * x->width);
        }
    }
    return 1;
}

WIDE static int cross_all(const Pass *pass, const double *h, double *grams, double *tables, double *row) {
    const Matrix *x = &pass->x;
    for (Py_ssize_t m = 0; m < pass->members; m++) {
        Span span = pass->spans[m];
        for (Py_ssize_t at = span.first; at < span.end; at += RUN) {
            if (!codes_fit(x, at, run_length(at, span)))
                return 0;
            cross(x, h + span.shift + at, at, run_length(at, span), tables);
        }
        to_gram(x, tables, row, grams + m * x->width * x->width);
    }
    return 1;
}

#include "raking.h"

static void read_link(Pass *pass, PyObject *given, Link *link) {
    PyObject *each[8];
    PerRow *terms[] = {&link->offset, &link->scale, &link->lower, &link->upper};
    if (!pass->call.failed && !PyArg_ParseTuple(given, "iOOOOOOOO", &link->kind, each, each + 1, each + 2,
                                                each + 3, each + 4, each + 5, each + 6, each + 7))
        refuse(&pass->call, "this link");
    for (int k = 0; k < 8 && !pass->call.failed; k++)
        *(k < 4 ? terms[k] : &link->parameters[k - 4]) = per_row(&pass->call, each[k], pass->x.rows);
}

static PyObject *evaluate(PyObject *module, PyObject *args) {
    PyObject *blocks, *spans, *base, *given, *multipliers, *ratios, *totals;
    Pass pass;
    Link link;
    if (!PyArg_ParseTuple(args, "O!OOOOOO", &PyTuple_Type, &blocks, &spans, &base, &given, &multipliers,
                          &ratios, &totals))
        return NULL;
    read_pass(&pass, blocks, spans, base);
    read_link(&pass, given, &link);
    Call *call = &pass.call;
    const double *at = doubles(call, multipliers, pass.members * pass.x.width);
    double *r = ratios == Py_None ? NULL : output(call, ratios, pass.length);
    double *t = base == Py_None ? NULL : output(call, totals, pass.members * pass.x.width);
    Py_ssize_t room = pass.x.cells * (pass.members < LANES ? 1 : 1 + LANES);
    double *table = zeros(call, room, 8), *sums = zeros(call, room, 8);
    FINISH(pass, sweep(&pass, &link, at, r, t, table, sums));
}

static PyObject *raked(PyObject *module, PyObject *args) {
    PyObject *blocks, *base, *given, *aims, *sizes, *multipliers, *ratios, *history;
    Pass pass;
    Link link;
    Raking run = {.limit = -1};
    if (!PyArg_ParseTuple(args, "O!OOOOdOOO", &PyTuple_Type, &blocks, &base, &given, &aims, &sizes, &run.goal,
                          &multipliers, &ratios, &history))
        return NULL;
    read_pass(&pass, blocks, Py_None, base);
    read_link(&pass, given, &link);
    Call *call = &pass.call;
    Py_ssize_t p = pass.x.width;
    run.aims = doubles(call, aims, p), run.sizes = doubles(call, sizes, p);
    run.multipliers = output(call, multipliers, p), run.ratios = output(call, ratios, pass.x.rows);
    run.history = entries(call, history, "d", 8, PyBUF_WRITABLE, &run.limit);
    if (--run.limit < 0 || !pass.weights)
        refuse(call, "these arguments");
    run.rows = zeros(call, pass.x.rows, 8), run.pairs = zeros(call, pair_cells(&pass.x), 8);
    run.table = zeros(call, pass.x.cells, 8), run.sums = zeros(call, pass.x.cells, 8);
    run.squares = zeros(call, 3 * p * p, 8), run.vectors = zeros(call, 4 * p, 8);
    FINISH(pass, rake_by_newton(&pass, &link, &run));
}

/* The arguments of a pass that only sums. Its results are one row for each member, or a square. */
static double *read_sum(Pass *pass, PyObject *args, int square) {
    PyObject *blocks, *spans, *weights, *out;
    begin(&pass->call);
    if (!PyArg_ParseTuple(args, "O!OOO", &PyTuple_Type, &blocks, &spans, &weights, &out) || weights == Py_None)
        return refuse(&pass->call, "these arguments");
    read_pass(pass, blocks, spans, weights);
    return output(&pass->call, out, pass->members * pass->x.width * (square ? pass->x.width : 1));
}

static PyObject *totals(PyObject *module, PyObject *args) {
    Pass pass;
    double *out = read_sum(&pass, args, 0);
    double *sums = pass.call.failed ? NULL : zeros(&pass.call, pass.x.cells, 8);
    FINISH(pass, sweep(&pass, NULL, NULL, NULL, out, NULL, sums));
}

static PyObject *grams(PyObject *module, PyObject *args) {
    Pass pass;
    double *out = read_sum(&pass, args, 1);
    double *tables = pass.call.failed ? NULL : zeros(&pass.call, pair_cells(&pass.x), 8);
    double *row = pass.call.failed ? NULL : zeros(&pass.call, pass.x.width, 8);
    FINISH(pass, cross_all(&pass, pass.weights, out, tables, row));
}

WIDE static int walk_all(double *pi, double *directions, const double *chances, Py_ssize_t blocks,
                         Py_ssize_t steps, Py_ssize_t units, double zero, double *u) {
    for (Py_ssize_t b = 0; b < blocks; b++)
        for (Py_ssize_t k = 0; k < steps; k++)
            take_step(pi + b * units, directions + b * steps * units, steps - 1 - k, units,
                      chances[k * blocks + b], zero, u);
    return 1;
}

static PyObject *walk(PyObject *module, PyObject *args) {
    PyObject *pi, *directions, *chances;
    int blocks, steps, units;
    double zero;
    Pass pass;
    if (!PyArg_ParseTuple(args, "OO(iii)Od", &pi, &directions, &blocks, &steps, &units, &chances, &zero))
        return NULL;
    Call *call = &pass.call;
    begin(call);
    if (blocks < 0 || steps < 0 || units < 0)
        refuse(call, "this shape");
    double *p = output(call, pi, (Py_ssize_t)blocks * units);
    double *along = output(call, directions, (Py_ssize_t)blocks * units * steps);
    const double *drawn = doubles(call, chances, (Py_ssize_t)blocks * steps);
    double *u = zeros(call, units, 8);
    FINISH(pass, walk_all(p, along, drawn, blocks, steps, units, zero, u));
}

static PyMethodDef functions[] = {
    {"evaluate", evaluate, METH_VARARGS, NULL},
    {"raked", raked, METH_VARARGS, NULL},
    {"totals", totals, METH_VARARGS, NULL},
    {"grams", grams, METH_VARARGS, NULL},
    {"walk", walk, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "loops", NULL, 0, functions};

PyMODINIT_FUNC PyInit_loops(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "INTERFACE", INTERFACE) < 0)
        Py_CLEAR(module);
    return module;
}
