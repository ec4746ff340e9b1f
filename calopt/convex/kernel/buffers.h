/* Arrays from Python, checked for type, shape and layout before any loop reads them. */

#define MOST_PIECES 64

/* The arrays and the scratch memory of one call. After a failure, every further request gives NULL. */
typedef struct {
    Py_buffer views[4 * MOST_PIECES + 16];
    void *memory[16];
    int held, allocated, failed;
} Call;

/* One number for all rows, or one for each. */
typedef struct {
    const double *each;
    double all;
} PerRow;

static void *refuse(Call *call, const char *what) {
    if (!call->failed && !PyErr_Occurred())
        PyErr_Format(PyExc_ValueError, "The kernel cannot use %s.", what);
    call->failed = 1;
    return NULL;
}

/* `formats` are the letters that the type may have, in the notation of Python's module struct. */
static Py_buffer *view_of(Call *call, PyObject *array, const char *formats, size_t size, int flags) {
    Py_buffer *view = &call->views[call->held];
    if (call->failed || PyObject_GetBuffer(array, view, flags | PyBUF_FORMAT) < 0)
        return refuse(call, "this array");
    call->held++;
    const char *format = view->format;
    if (!format[0] || format[1] || !strchr(formats, format[0]) || (size_t)view->itemsize != size)
        return refuse(call, "an array of this type");
    return view;
}

/* The entries of a contiguous array. A negative `count` becomes their number; any other must be that. */
static void *entries(Call *call, PyObject *array, const char *formats, size_t size, int flags,
                     Py_ssize_t *count) {
    Py_buffer *view = view_of(call, array, formats, size, flags | PyBUF_C_CONTIGUOUS);
    if (!view)
        return NULL;
    if (*count < 0)
        *count = view->len / view->itemsize;
    return view->len / view->itemsize == *count ? view->buf : refuse(call, "an array of this size");
}

static const double *doubles(Call *call, PyObject *array, Py_ssize_t count) {
    return entries(call, array, "d", 8, 0, &count);
}

static double *output(Call *call, PyObject *array, Py_ssize_t count) {
    return entries(call, array, "d", 8, PyBUF_WRITABLE, &count);
}

static PerRow per_row(Call *call, PyObject *given, Py_ssize_t rows) {
    PerRow found = {NULL, 0};
    if (PyFloat_Check(given))
        found.all = PyFloat_AsDouble(given);
    else
        found.each = doubles(call, given, rows);
    return found;
}

static void *zeros(Call *call, Py_ssize_t count, size_t size) {
    void *memory = call->failed ? NULL : calloc((size_t)count + 1, size);
    if (memory)
        return call->memory[call->allocated++] = memory;
    if (!call->failed)
        PyErr_NoMemory();
    return refuse(call, "so much memory");
}

static void begin(Call *call) { call->held = call->allocated = call->failed = 0; }

static PyObject *end(Call *call) {
    while (call->held)
        PyBuffer_Release(&call->views[--call->held]);
    while (call->allocated)
        free(call->memory[--call->allocated]);
    return call->failed ? NULL : Py_NewRef(Py_None);
}
