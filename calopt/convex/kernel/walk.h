/* The flight of the cube method in one block. It does the arithmetic of `_walk` in convex/cube.py in the
 * same order, so that a seed gives one sample with the kernel and without it.
 */

/* The least step along ±u that takes a chance to 0 or 1, and the first unit that it does so for. */
static double reach(const double *pi, const double *u, Py_ssize_t units, int sign, Py_ssize_t *unit) {
    double least = INFINITY;
    *unit = 0;
    for (Py_ssize_t i = 0; i < units; i++)
        if (u[i] != 0) {
            double length = (sign * u[i] > 0 ? 1 - pi[i] : pi[i]) / fabs(u[i]);
            if (length < least)
                least = length, *unit = i;
        }
    return least;
}

/* Decides one unit along the `last` direction, and takes it out of the others. `u` is scratch. */
INLINE void take_step(double *pi, double *directions, Py_ssize_t last, Py_ssize_t units, double chance,
                      double zero, double *restrict u) {
    double *final = directions + last * units;
    int moves = 0;
    for (Py_ssize_t i = 0; i < units; i++)
        moves |= (u[i] = fabs(final[i]) > zero ? final[i] : 0) != 0;
    if (!moves)
        return;
    Py_ssize_t first, second, pivot = 0;
    double ahead = reach(pi, u, units, 1, &first), behind = reach(pi, u, units, -1, &second);
    int onward = chance * (ahead + behind) <= behind;
    Py_ssize_t unit = onward ? first : second;
    for (Py_ssize_t i = 0; i < units; i++) {
        double moved = pi[i] + (onward ? ahead : -behind) * u[i];
        pi[i] = moved < 0 ? 0 : moved > 1 ? 1 : moved;
    }
    for (Py_ssize_t k = 1; k <= last; k++)
        if (fabs(directions[k * units + unit]) > fabs(directions[pivot * units + unit]))
            pivot = k;
    memcpy(u, directions + pivot * units, (size_t)units * 8);
    for (double *row = directions; row <= final; row += units) {
        double share = row[unit] / u[unit];
        for (Py_ssize_t i = 0; i < units; i++)
            row[i] -= share * u[i];
    }
    memmove(directions + pivot * units, final, (size_t)units * 8);
}
