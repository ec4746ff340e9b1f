/* X′ diag(h) X, from the tables of every two pieces.
 *
 * Each piece has a table with a line for each of its cells. A line holds the cell's entry on the diagonal,
 * and then those with the cells of all later pieces. It ends in spare room, as the numeric columns are
 * added to it a whole vector at a time.
 */

/* Where the cells of q begin in a line of p. For the end of the pieces, that is the spare room. */
INLINE Py_ssize_t place_of(const Piece *p, const Piece *q) {
    Py_ssize_t place = 1;
    while (++p < q)
        place += p->cells;
    return place;
}

INLINE Py_ssize_t line_of(const Matrix *x, const Piece *p) {
    return place_of(p, x->pieces + x->count) + LANES - 1;
}

static Py_ssize_t pair_cells(const Matrix *x) {
    Py_ssize_t size = 0;
    for (const Piece *p = x->pieces; p < x->pieces + x->count; p++)
        size += p->cells * line_of(x, p);
    return size;
}

/* Adds w, times the entries of q, to the cells of q in the lines of p. With q = p that is the diagonal. */
INLINE void add_to_lines(const Piece *p, const Piece *q, const double *w, Py_ssize_t at, Py_ssize_t n,
                         Py_ssize_t line, double *restrict table) {
    const uint16_t *down = p->codes ? p->codes + at : NULL;
    const uint16_t *across = q->codes && q != p ? q->codes + at : NULL;
    const double *values = q->values ? q->values + at : NULL;
    if (!down)
        table[0] += inner(w, values, n);
    else if (across && !values)
        for (Py_ssize_t i = 0; i < n; i++)
            table[down[i] * line + across[i]] += w[i];
    else
        for (Py_ssize_t i = 0; i < n; i++)
            table[down[i] * line + (across ? across[i] : 0)] += values ? w[i] * values[i] : w[i];
}

/* The plain pieces with the numeric columns. */
INLINE void add_numeric(const Matrix *x, const double *h, Py_ssize_t at, Py_ssize_t n, double *tables) {
    double products[RUN][LANES];
    const Piece *last = x->pieces + x->count;
    for (int first = x->coded; first < x->count && x->plain; first += LANES) {
        const Piece *q = x->pieces + first;
        for (Py_ssize_t k = 0; k < LANES; k++)
            for (Py_ssize_t i = 0; i < n; i++)
                products[i][k] = k < last - q ? h[i] * q[k].values[at + i] : 0;
        double *table = tables;
        for (const Piece *p = x->pieces; p < x->pieces + x->plain; p++) {
            Py_ssize_t line = line_of(x, p), place = place_of(p, q);
            for (Py_ssize_t i = 0; i < n; i++) {
                double *sums = table + p->codes[at + i] * line + place, own[LANES];
                for (Py_ssize_t k = 0; k < LANES; k++)
                    own[k] = sums[k] + products[i][k];
                memcpy(sums, own, sizeof own);
            }
            table += p->cells * line;
        }
    }
}

/* Adds a run of rows to the tables. Of several plain pieces, the diagonals are left to `fill_diagonals`. */
INLINE void cross(const Matrix *x, const double *h, Py_ssize_t at, Py_ssize_t n, double *tables) {
    double scaled[RUN];
    add_numeric(x, h, at, n, tables);
    for (const Piece *p = x->pieces; p < x->pieces + x->count; p++) {
        Py_ssize_t line = line_of(x, p);
        const Piece *end = x->pieces + (p->values ? x->count : x->coded);
        for (Py_ssize_t i = 0; p->values && i < n; i++)
            scaled[i] = h[i] * p->values[at + i];
        for (const Piece *q = p + (!p->values && x->plain > 1); q < end; q++)
            add_to_lines(p, q, p->values ? scaled : h, at, n, line, tables + (q == p ? 0 : place_of(p, q)));
        tables += p->cells * line;
    }
}

/* The table of two plain pieces adds up to the diagonal of each. */
static void fill_diagonals(const Matrix *x, double *tables) {
    const Piece *first = x->pieces;
    Py_ssize_t line = line_of(x, first);
    double *own = tables + first->cells * line;
    for (const Piece *q = first + 1; q < first + x->plain; q++) {
        Py_ssize_t place = place_of(first, q), its_line = line_of(x, q);
        for (Py_ssize_t c = 0; c < first->cells; c++)
            for (Py_ssize_t k = 0; k < q->cells; k++) {
                own[k * its_line] += tables[c * line + place + k];
                tables[c * line] += q == first + 1 ? tables[c * line + place + k] : 0;
            }
        own += q->cells * its_line;
    }
}

/* Writes L′ tables L to `out`, which starts as zeros, and empties the tables. `row` is as wide as X. */
static void to_gram(const Matrix *x, double *tables, double *row, double *out) {
    const Piece *last = x->pieces + x->count;
    Py_ssize_t width = x->width;
    fill_diagonals(x, tables);
    for (const Piece *p = x->pieces; p < last; p++)
        for (Py_ssize_t cell = p->first; cell < p->first + p->cells; cell++, tables += LANES - 1) {
            tables[0] /= 2; /* the transpose is added below */
            for (const Piece *q = p; q < last; q++) {
                Py_ssize_t count = q == p ? 1 : q->cells;
                to_columns(x, q == p ? cell : q->first, count, tables, row);
                tables += count;
                for (Py_ssize_t k = x->starts[cell]; k < x->starts[cell + 1]; k++)
                    for (Py_ssize_t j = 0; j < q->width; j++)
                        out[x->columns[k] * width + q->columns[j]] += x->entries[k] * row[q->columns[j]];
                for (Py_ssize_t j = 0; j < q->width; j++)
                    row[q->columns[j]] = 0;
            }
        }
    for (Py_ssize_t i = 0; i < width; i++)
        for (Py_ssize_t j = 0; j <= i; j++)
            out[i * width + j] = out[j * width + i] = out[i * width + j] + out[j * width + i];
}
