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

/* Without a link the weights are summed as they are. Without totals, nothing is summed. */
WIDE static int sweep(const Pass *pass, const Link *link, const double *multipliers, double *ratios,
                      double *totals, double *table, double *sums) {
    const Matrix *x = &pass->x;
    double room[RUN], products[RUN];
    for (Py_ssize_t m = 0; m < pass->members; m++) {
        Span span = pass->spans[m];
        if (link)
            to_cells(x, multipliers + m * x->width, table);
        int factors = link && as_factors(x, link, table);
        int fused = factors && totals && x->count <= MOST_FUSED && !link->lower.each && !link->upper.each;
        double start = factors ? exponential(link->offset.all) : 0;
        for (Py_ssize_t at = span.first, runs = 1; at < span.end; at += RUN, runs++) {
            Py_ssize_t n = run_length(at, span);
            const double *w = totals ? pass->weights + span.shift + at : NULL;
            double *u = ratios ? ratios + span.shift + at : room;
            if (!codes_fit(x, at, n))
                return 0;
            if (fused) {
                rake(x, link, table, start, w, at, n, u, sums);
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

WIDE static int cross_all(const Pass *pass, double *grams, double *tables, double *row) {
    const Matrix *x = &pass->x;
    for (Py_ssize_t m = 0; m < pass->members; m++) {
        Span span = pass->spans[m];
        for (Py_ssize_t at = span.first; at < span.end; at += RUN) {
            if (!codes_fit(x, at, run_length(at, span)))
                return 0;
            cross(x, pass->weights + span.shift + at, at, run_length(at, span), tables);
        }
        to_gram(x, tables, row, grams + m * x->width * x->width);
    }
    return 1;
}

static PyObject *evaluate(PyObject *module, PyObject *args) {
    PyObject *blocks, *spans, *base, *given[8], *multipliers, *ratios, *totals;
    Pass pass;
    Link link;
    if (!PyArg_ParseTuple(args, "O!OO(iOOOOOOOO)OOO", &PyTuple_Type, &blocks, &spans, &base, &link.kind,
                          given, given + 1, given + 2, given + 3, given + 4, given + 5, given + 6,
                          given + 7, &multipliers, &ratios, &totals))
        return NULL;
    read_pass(&pass, blocks, spans, base);
    Call *call = &pass.call;
    PerRow *terms[] = {&link.offset, &link.scale, &link.lower, &link.upper};
    for (Py_ssize_t k = 0; k < 8; k++)
        *(k < 4 ? terms[k] : &link.parameters[k - 4]) = per_row(call, given[k], pass.x.rows);
    const double *at = doubles(call, multipliers, pass.members * pass.x.width);
    double *r = ratios == Py_None ? NULL : output(call, ratios, pass.length);
    double *t = base == Py_None ? NULL : output(call, totals, pass.members * pass.x.width);
    double *table = zeros(call, pass.x.cells, 8), *sums = zeros(call, pass.x.cells, 8);
    FINISH(pass, sweep(&pass, &link, at, r, t, table, sums));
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
    FINISH(pass, cross_all(&pass, out, tables, row));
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
