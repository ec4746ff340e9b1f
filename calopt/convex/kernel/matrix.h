/* The constraint matrix, and its products with vectors on a run of rows. See convex/matrix/blocks.py.
 *
 * The matrix is Z·L. Z has a piece for each block of codes and for each numeric column, in which a row
 * has one entry, in one cell. L takes the cells of all pieces to the columns.
 */

/* The rows of a run, whose values stay in the fastest cache from one loop to the next. */
#define RUN 512

/* The doubles in a vector of the processor. */
#define LANES 4

typedef struct {
    const uint16_t *codes; /* NULL for a numeric column, which is one cell */
    const double *values;  /* NULL if all are 1 */
    Py_ssize_t cells, first;
    const double *levels; /* cells × width; NULL if each cell is a column */
    const Py_ssize_t *columns;
    Py_ssize_t width;
} Piece;

typedef struct {
    Piece pieces[MOST_PIECES]; /* first the `plain` ones, which have no values, and last those without codes */
    int count, plain, coded;
    Py_ssize_t rows, cells, width;
    Py_ssize_t *starts, *columns; /* L, by its rows */
    double *entries;
} Matrix;

static void add_piece(Call *call, Matrix *x, Piece piece) {
    if (x->count == MOST_PIECES) {
        refuse(call, "so many columns");
        return;
    }
    piece.first = x->cells;
    x->cells += piece.cells;
    x->width += piece.width;
    int place = !piece.values ? x->plain++ : piece.codes ? x->coded : x->count;
    memmove(x->pieces + place + 1, x->pieces + place, (size_t)(x->count++ - place) * sizeof piece);
    x->pieces[place] = piece;
    x->coded += piece.codes != NULL;
}

/* A block is (codes, cells, values, levels, columns), or (None, 0, table, None, columns). */
static void read_block(Call *call, Matrix *x, PyObject *block) {
    PyObject *codes, *values, *levels, *columns;
    Piece piece = {.width = -1};
    if (!PyArg_ParseTuple(block, "OnOOO", &codes, &piece.cells, &values, &levels, &columns)) {
        refuse(call, "this block");
        return;
    }
    piece.columns = entries(call, columns, "ilqn", sizeof(Py_ssize_t), 0, &piece.width);
    if (codes != Py_None) {
        if (piece.cells < 1 || piece.cells > 32768 || (levels == Py_None && piece.cells != piece.width))
            refuse(call, "this number of cells");
        piece.codes = entries(call, codes, "h", 2, 0, &x->rows);
        piece.values = values == Py_None ? NULL : doubles(call, values, x->rows);
        piece.levels = levels == Py_None ? NULL : doubles(call, levels, piece.cells * piece.width);
        if (!call->failed)
            add_piece(call, x, piece);
        return;
    }
    Py_buffer *table = view_of(call, values, "d", 8, PyBUF_STRIDES);
    if (table && table->ndim == 2 && x->rows < 0)
        x->rows = table->shape[0];
    if (!table || table->ndim != 2 || table->shape[0] != x->rows || table->shape[1] != piece.width ||
        (x->rows > 1 && table->strides[0] != 8))
        refuse(call, "this table");
    for (Py_ssize_t k = 0; k < piece.width && !call->failed; k++) {
        const double *column = (const double *)((const char *)table->buf + k * table->strides[1]);
        add_piece(call, x, (Piece){NULL, column, 1, 0, NULL, piece.columns + k, 1});
    }
}

/* L without its zeros. */
static void list_levels(Call *call, Matrix *x) {
    Py_ssize_t room = 0, used = 0;
    for (Piece *p = x->pieces; p < x->pieces + x->count; p++) {
        for (Py_ssize_t k = 0; k < p->width; k++)
            if (p->columns[k] < 0 || p->columns[k] >= x->width)
                refuse(call, "these columns");
        room += p->levels ? 0 : p->cells;
        for (Py_ssize_t k = 0; p->levels && k < p->cells * p->width; k++)
            room += p->levels[k] != 0;
    }
    x->starts = zeros(call, x->cells + 1, sizeof(Py_ssize_t));
    x->columns = zeros(call, room, sizeof(Py_ssize_t));
    x->entries = zeros(call, room, 8);
    for (Py_ssize_t cell = 0; cell < x->cells && !call->failed;) {
        Piece *p = x->pieces;
        while (p->first != cell)
            p++;
        for (Py_ssize_t c = 0; c < p->cells; c++, x->starts[++cell] = used) {
            if (!p->levels)
                x->columns[used] = p->columns[c], x->entries[used++] = 1;
            for (Py_ssize_t k = 0; p->levels && k < p->width; k++)
                if (p->levels[c * p->width + k] != 0)
                    x->columns[used] = p->columns[k], x->entries[used++] = p->levels[c * p->width + k];
        }
    }
}

static void read_matrix(Call *call, Matrix *x, PyObject *blocks) {
    x->count = x->plain = x->coded = 0, x->cells = x->width = 0, x->rows = -1;
    Py_ssize_t count = PyTuple_Size(blocks);
    if (count < 1 || count > MOST_PIECES)
        refuse(call, "this number of blocks");
    for (Py_ssize_t k = 0; k < count && !call->failed; k++)
        read_block(call, x, PyTuple_GetItem(blocks, k));
    if (!call->failed)
        list_levels(call, x);
}

/* L v */
static void to_cells(const Matrix *x, const double *v, double *table) {
    for (Py_ssize_t cell = 0; cell < x->cells; cell++) {
        table[cell] = 0;
        for (Py_ssize_t k = x->starts[cell]; k < x->starts[cell + 1]; k++)
            table[cell] += x->entries[k] * v[x->columns[k]];
    }
}

/* Adds L′ sums to the totals, for `count` cells from the `first`, and empties the sums. */
static void to_columns(const Matrix *x, Py_ssize_t first, Py_ssize_t count, double *sums, double *totals) {
    for (Py_ssize_t c = 0; c < count; sums[c++] = 0)
        for (Py_ssize_t k = x->starts[first + c]; k < x->starts[first + c + 1]; k++)
            totals[x->columns[k]] += x->entries[k] * sums[c];
}

INLINE int codes_fit(const Matrix *x, Py_ssize_t at, Py_ssize_t n) {
    for (const Piece *p = x->pieces; p < x->pieces + x->count; p++) {
        uint16_t most = 0;
        if (p->codes)
            for (Py_ssize_t i = 0; i < n; i++)
                most = p->codes[at + i] > most ? p->codes[at + i] : most;
        if (most >= p->cells)
            return 0;
    }
    return 1;
}

/* Adds Z table to u; or, with `product`, multiplies u by the entries of the cells. */
INLINE void gather(const Matrix *x, const double *table, Py_ssize_t at, Py_ssize_t n, int product,
                   double *restrict u) {
    const Piece *p = x->pieces;
    for (; p + 3 <= x->pieces + x->plain; p += 3) {
        const double *s = table + p[0].first, *t = table + p[1].first, *v = table + p[2].first;
        const uint16_t *a = p[0].codes + at, *b = p[1].codes + at, *c = p[2].codes + at;
        for (Py_ssize_t i = 0; i < n; i++)
            u[i] = product ? u[i] * s[a[i]] * t[b[i]] * v[c[i]] : u[i] + s[a[i]] + t[b[i]] + v[c[i]];
    }
    for (; p < x->pieces + x->count; p++) {
        const double *t = table + p->first;
        if (!p->values)
            for (Py_ssize_t i = 0; i < n; i++)
                u[i] = product ? u[i] * t[p->codes[at + i]] : u[i] + t[p->codes[at + i]];
        else if (p->codes)
            for (Py_ssize_t i = 0; i < n; i++)
                u[i] += t[p->codes[at + i]] * p->values[at + i];
        else
            for (Py_ssize_t i = 0; i < n; i++)
                u[i] += t[0] * p->values[at + i];
    }
}

/* In eight partial sums, whatever the width of the processor's vectors. */
INLINE double inner(const double *a, const double *b, Py_ssize_t n) {
    double s[8] = {0};
    Py_ssize_t i = 0;
    for (; i + 8 <= n; i += 8)
        for (Py_ssize_t k = 0; k < 8; k++)
            s[k] += a[i + k] * b[i + k];
    for (; i < n; i++)
        s[0] += a[i] * b[i];
    return ((s[0] + s[4]) + (s[1] + s[5])) + ((s[2] + s[6]) + (s[3] + s[7]));
}

/* Adds w, times the entries of a piece, to the sums of its cells. */
INLINE void add_to_cells(const Piece *p, const double *w, Py_ssize_t at, Py_ssize_t n, double *restrict sums) {
    if (!p->codes)
        sums[0] += inner(w, p->values + at, n);
    else if (p->values)
        for (Py_ssize_t i = 0; i < n; i++)
            sums[p->codes[at + i]] += w[i] * p->values[at + i];
    else
        for (Py_ssize_t i = 0; i < n; i++)
            sums[p->codes[at + i]] += w[i];
}

/* Adds Z′w to the sums. */
INLINE void scatter(const Matrix *x, const double *w, Py_ssize_t at, Py_ssize_t n, double *restrict sums) {
    const Piece *p = x->pieces;
    for (; p + 3 <= x->pieces + x->plain; p += 3) {
        double *s = sums + p[0].first, *t = sums + p[1].first, *v = sums + p[2].first;
        const uint16_t *a = p[0].codes + at, *b = p[1].codes + at, *c = p[2].codes + at;
        for (Py_ssize_t i = 0; i < n; i++) {
            double own = w[i];
            s[a[i]] += own, t[b[i]] += own, v[c[i]] += own;
        }
    }
    for (; p < x->pieces + x->count; p++)
        add_to_cells(p, w, at, n, sums + p->first);
}
