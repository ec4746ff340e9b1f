/* All of Newton's method for a small raking, in which calls from Python would cost more than the rows.
 * It takes the steps of `by_newton` in convex/solvers/together.py, and gives up as soon.
 */

#define HALVINGS 8

/* Indicator columns are independent or exactly dependent, so only rounding must be told apart. */
#define DEPENDENT 1e-10

typedef struct {
    const double *aims, *sizes;
    double goal, *multipliers, *ratios, *history;
    Py_ssize_t limit;
    double *rows, *table, *sums, *pairs, *squares, *vectors; /* scratch */
} Raking;

/* The Cholesky factor, in the lower triangle. A column that depends on earlier ones becomes zero. */
static void factorise(double *a, Py_ssize_t p) {
    for (Py_ssize_t i = 0; i < p; i++)
        for (Py_ssize_t j = 0; j <= i; j++) {
            double rest = a[i * p + j] - inner(a + i * p, a + j * p, j);
            if (j < i)
                a[i * p + j] = a[j * p + j] > 0 ? rest / a[j * p + j] : 0;
            else
                a[i * p + i] = rest > DEPENDENT * a[i * p + i] ? sqrt(rest) : 0;
        }
}

/* Solves in place, with zero for the dependent columns. */
static void substitute(const double *l, Py_ssize_t p, double *b) {
    for (Py_ssize_t i = 0; i < p; i++)
        b[i] = l[i * p + i] > 0 ? (b[i] - inner(l + i * p, b, i)) / l[i * p + i] : 0;
    for (Py_ssize_t i = p; i--;) {
        b[i] = l[i * p + i] > 0 ? b[i] / l[i * p + i] : 0;
        for (Py_ssize_t j = 0; j < i; j++)
            b[j] -= l[i * p + j] * b[i];
    }
}

/* Takes from v its part along y, in the norm that the diagonal of H gives. */
static void take_out(double *v, const double *y, const double *gram, Py_ssize_t p) {
    double along = 0, length = 0;
    for (Py_ssize_t j = 0; j < p; j++)
        along += gram[j * p + j] * y[j] * v[j], length += gram[j * p + j] * y[j] * y[j];
    for (Py_ssize_t j = 0; j < p; j++)
        v[j] -= along / length * y[j];
}

/* As `Basis.shortest`. `factor` and `null` are scratch. */
static void shorten(double *multipliers, const double *gram, Py_ssize_t p, double *factor, double *null) {
    memcpy(factor, gram, (size_t)(p * p) * 8);
    factorise(factor, p);
    double *y = null;
    for (Py_ssize_t j = 0; j < p; j++)
        if (factor[j * p + j] == 0) {
            memcpy(y, gram + j * p, (size_t)p * 8);
            substitute(factor, p, y);
            y[j] = -1;
            for (double *earlier = null; earlier < y; earlier += p)
                take_out(y, earlier, gram, p);
            take_out(multipliers, y, gram, p);
            y += p;
        }
}

/* The length of the relative errors at the multipliers, whose residuals and largest error it writes. */
static double measure(const Pass *pass, const Link *link, Raking *run, double *residuals, double *largest) {
    double squares = 0;
    memset(residuals, 0, (size_t)pass->x.width * 8);
    int fits = sweep(pass, link, run->multipliers, run->ratios, residuals, run->table, run->sums);
    *largest = 0;
    for (Py_ssize_t j = 0; j < pass->x.width; j++) {
        double error = fabs(residuals[j] = run->aims[j] - residuals[j]) / run->sizes[j];
        squares += error * error, *largest = error > *largest ? error : *largest;
    }
    return fits ? sqrt(squares) : NAN;
}

/* X′ diag(h) X. A row on a bound counts only if `all` do. */
static void hessian(const Pass *pass, const Link *link, Raking *run, int all, double *row, double *out) {
    for (Py_ssize_t i = 0; i < pass->x.rows; i++) {
        double r = run->ratios[i], least = link->lower.each ? link->lower.each[i] : link->lower.all;
        double most = link->upper.each ? link->upper.each[i] : link->upper.all;
        run->rows[i] = all || (least < r && r < most) ? pass->weights[i] * r : 0;
    }
    memset(out, 0, (size_t)(pass->x.width * pass->x.width) * 8);
    cross_all(pass, run->rows, out, run->pairs, row);
}

/* The history gets the largest error of each iterate. It ends within the goal only on success. */
static int rake_by_newton(const Pass *pass, const Link *link, Raking *run) {
    Py_ssize_t p = pass->x.width;
    double *reference = run->squares, *model = reference + p * p, largest;
    double *residuals = run->vectors, *step = residuals + p, *before = step + p, *row = before + p;
    double merit = measure(pass, link, run, residuals, &largest);
    if (!(merit < INFINITY))
        return 1;
    hessian(pass, link, run, 1, row, reference);
    for (Py_ssize_t j = 0; j < p; j++)
        if (!(reference[j * p + j] > 0))
            return 1;
    for (Py_ssize_t k = 0; (run->history[k] = largest) > run->goal; k++) {
        if (k == run->limit)
            return 1;
        if (k)
            hessian(pass, link, run, 0, row, model);
        double damping = k ? 1e-4 * fmin(fmax(merit, 1e-4), 1) : 1, length = 1, found = INFINITY;
        for (Py_ssize_t j = 0; j < p * p; j++)
            model[j] += damping * reference[j];
        factorise(model, p);
        substitute(model, p, memcpy(step, residuals, (size_t)p * 8));
        memcpy(before, run->multipliers, (size_t)p * 8);
        for (int halved = 0;; halved++, length /= 2) {
            if (halved == HALVINGS)
                return 1;
            for (Py_ssize_t j = 0; j < p; j++)
                run->multipliers[j] = before[j] + length * step[j];
            if ((found = measure(pass, link, run, residuals, &largest)) < merit * (1 - length / 10))
                break;
        }
        merit = found;
    }
    shorten(run->multipliers, reference, p, model, model + p * p);
    return 1;
}
