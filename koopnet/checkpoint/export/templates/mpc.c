/* The plan v minimises v'Hv / 2 + f'v within its bounds, by a primal active-set method.

   side[i] is -1 or 1 where v[i] is held at its lower or upper bound, and 0 where it is free. The tableau is
   H swept on the free variables: -inv(H) among those, and the Schur complement among the held. So holding
   or freeing one variable is one update of rank one, and the next step starts from the last step's tableau.
   Each answer is checked against H itself, so rounding in the tableau cannot build up into a wrong one. */
enum { WIDTH = $width, PATIENCE = 6 };

static const double hessian[VALUES][WIDTH] = $hessian;
static const double unconstrained[VALUES][WIDTH] = $unconstrained;
static const double lower[VALUES] = $lower;
static const double upper[VALUES] = $upper;
static const double scale[${name}_INPUTS] = $scale;

static void accumulate(double *restrict sum, double weight, const double *restrict row)
{
    for (int j = 0; j < WIDTH; j++) sum[j] += weight * row[j];
}

/* The sum of rows times weights. Rows of weight zero are skipped, and the others taken four at a time. */
static void combine(double *restrict sum, const double *weights, const double *rows)
{
    int used[VALUES], count = 0, i;
    memset(sum, 0, WIDTH * sizeof *sum);
    for (i = 0; i < VALUES; i++)
        if (weights[i] != 0) used[count++] = i;
    for (i = 0; i + 4 <= count; i += 4) {
        const int *k = used + i;
        const double a = weights[k[0]], b = weights[k[1]], c = weights[k[2]], d = weights[k[3]];
        const double *p = rows + k[0] * WIDTH, *q = rows + k[1] * WIDTH;
        const double *r = rows + k[2] * WIDTH, *s = rows + k[3] * WIDTH;
        for (int j = 0; j < WIDTH; j++) sum[j] += (a * p[j] + b * q[j]) + (c * r[j] + d * s[j]);
    }
    for (; i < count; i++) accumulate(sum, weights[used[i]], rows + used[i] * WIDTH);
}

static double clip(double value, int i)
{
    return value < lower[i] ? lower[i] : value > upper[i] ? upper[i] : value;
}

static void refresh(${name}_workspace *w)
{
    memcpy(w->tableau, unconstrained, sizeof unconstrained);
    memset(w->side, 0, sizeof w->side);
    w->pivoted = 0;
}

/* Holds variable k at a bound, or frees it if side is 0.
   z is where the free variables would be at their minimum, and the gradient there of the held. */
static void pivot(${name}_workspace *w, double *z, int k, int side)
{
    double row[WIDTH];
    const double inverse = 1 / w->tableau[k][k], sign = side ? -1 : 1;
    const double step = side ? (z[k] - w->plan[k]) * inverse : -z[k] * inverse;
    memcpy(row, w->tableau[k], sizeof row);
    for (int i = 0; i < VALUES; i++) {
        z[i] += w->side[i] ? step * row[i] : -step * row[i];
        accumulate(w->tableau[i], -row[i] * inverse, row);
    }
    for (int i = 0; i < VALUES; i++) w->tableau[k][i] = w->tableau[i][k] = sign * row[i] * inverse;
    w->tableau[k][k] = -inverse;
    z[k] = side ? step : w->plan[k] + step;
    w->side[k] = side;
    w->pivoted = 1;
}

/* Moves the free variables towards z until one meets a bound. Returns that one, or -1 if they arrive. */
static int advance(${name}_workspace *w, const double *z)
{
    double fraction = 2;
    int blocking = -1;
    for (int i = 0; i < VALUES; i++) {
        if (w->side[i] || !(z[i] < lower[i] || z[i] > upper[i])) continue;
        const double reach = (clip(z[i], i) - w->plan[i]) / (z[i] - w->plan[i]);
        if (reach < fraction) {
            fraction = reach;
            blocking = i;
        }
    }
    for (int i = 0; i < VALUES; i++) {
        if (w->side[i]) continue;
        const int arrives = blocking < 0 || i == blocking;
        w->plan[i] = clip(arrives ? z[i] : w->plan[i] + fraction * (z[i] - w->plan[i]), i);
    }
    return blocking;
}

/* The held variable whose gradient pulls it inwards hardest, or -1 if none does. */
static int restless(const ${name}_workspace *w, const double *gradient, double tolerance)
{
    int found = -1;
    for (int i = 0; i < VALUES; i++) {
        if (w->side[i] * gradient[i] > tolerance && lower[i] < upper[i]) {
            tolerance = w->side[i] * gradient[i];
            found = i;
        }
    }
    return found;
}

static int decide(${name}_workspace *w, const double *f, double *u)
{
    double gradient[VALUES], residual[VALUES], z[WIDTH], tolerance = 1e-290;
    if (!w->warm) {
        refresh(w);
        for (int i = 0; i < VALUES; i++) w->plan[i] = clip(0, i);
        combine(w->curvature, w->plan, (const double *)hessian);
    }
    for (int rounds = 1;; rounds++) {
        int held = 0, unsettled = 0;
        if (rounds % PATIENCE == 0) refresh(w); /* the tableau has drifted too far to converge quickly */
        for (int i = 0; i < VALUES; i++) {
            const double allowed = $tolerance * fabs(w->plan[i]);
            if (allowed > tolerance) tolerance = allowed;
        }
        for (int i = 0; i < VALUES; i++) {
            gradient[i] = w->curvature[i] + f[i];
            residual[i] = w->side[i] ? 0 : gradient[i];
            unsettled |= fabs(residual[i]) > tolerance;
            held |= w->side[i];
        }
        if (!bounded(gradient, VALUES)) return ${name}_OVERFLOW;
        if (!unsettled && restless(w, gradient, tolerance) < 0) break;
        if (!held && w->pivoted) refresh(w);

        combine(z, residual, (const double *)w->tableau);
        for (int i = 0; i < VALUES; i++) z[i] = w->side[i] ? gradient[i] - z[i] : w->plan[i] + z[i];
        for (;;) {
            if (w->iterations >= ${name}_MAX_ITERATIONS) return ${name}_ITERATION_LIMIT;
            w->iterations++;
            int k = advance(w, z);
            if (k >= 0)
                pivot(w, z, k, z[k] > upper[k] ? 1 : -1);
            else if ((k = restless(w, z, tolerance)) >= 0)
                pivot(w, z, k, 0);
            else
                break;
        }
        combine(w->curvature, w->plan, (const double *)hessian);
    }
    for (int i = 0; i < ${name}_INPUTS; i++) u[i] = scale[i] * w->plan[i];
    return ${name}_SOLVED;
}
