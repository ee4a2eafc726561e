/* The plan v minimises v'Hv / 2 + f'v within its bounds, by a primal active-set method.

   side[i] is -1 or 1 where v[i] is held at its lower or upper bound, and 0 where it is free. The tableau is
   H swept on the free variables: -inv(H) among those, and the Schur complement among the held. So holding
   or freeing one variable is one update of rank one, and the next step starts from the last step's tableau.
   Each answer is checked against H itself, so rounding in the tableau cannot build up into a wrong one. */
enum { QP_SOLVED, QP_ITERATION_LIMIT, QP_INFEASIBLE, QP_FAILED };
enum { QP_PATIENCE = 6 };

/* The rows of the three matrices are padded to QP_PADDED. */
typedef struct {
    const real *hessian, *unconstrained, *lower, *upper;
    real *tableau, *plan, *curvature; /* curvature is H v */
    int *side, *warm, *pivoted;
} qp_box;

/* A symmetric matrix times a vector. */
static void qp_multiply(real *out, const real *vector, const real *matrix)
{
    qp_combine(QP_PADDED, out, 0, 1, QP_ROWS, vector, 1, matrix, QP_PADDED);
}

HELPER real qp_clip(const qp_box *w, real value, int i)
{
    return value < w->lower[i] ? w->lower[i] : value > w->upper[i] ? w->upper[i] : value;
}

static void qp_refresh(const qp_box *w)
{
    memcpy(w->tableau, w->unconstrained, QP_ROWS * QP_PADDED * sizeof(real));
    memset(w->side, 0, QP_ROWS * sizeof(int));
    *w->pivoted = 0;
}

/* Holds variable k at a bound, or frees it if side is 0.
   z is where the free variables would be at their minimum, and the gradient there of the held. */
static void qp_pivot(const qp_box *w, real *RESTRICT z, real *RESTRICT row, int k, int side)
{
    real *tableau = w->tableau;
    const real inverse = 1 / tableau[k * QP_PADDED + k], sign = side ? -1 : 1;
    const real step = side ? (z[k] - w->plan[k]) * inverse : -z[k] * inverse;
    memcpy(row, tableau + k * QP_PADDED, QP_PADDED * sizeof *row);
    for (int i = 0; i < QP_ROWS; i++) {
        z[i] += w->side[i] ? step * row[i] : -step * row[i];
        qp_add(QP_PADDED, tableau + i * QP_PADDED, -row[i] * inverse, row);
    }
    for (int i = 0; i < QP_ROWS; i++)
        tableau[k * QP_PADDED + i] = tableau[i * QP_PADDED + k] = sign * row[i] * inverse;
    tableau[k * QP_PADDED + k] = -inverse;
    z[k] = side ? step : w->plan[k] + step;
    w->side[k] = side;
    *w->pivoted = 1;
}

/* Moves the free variables towards z until one meets a bound. Returns that one, or -1 if they arrive. */
static int qp_approach(const qp_box *w, const real *z)
{
    real fraction = 2, *plan = w->plan;
    int blocking = -1;
    for (int i = 0; i < QP_ROWS; i++) {
        if (w->side[i] || !(z[i] < w->lower[i] || z[i] > w->upper[i])) continue;
        const real reach = (qp_clip(w, z[i], i) - plan[i]) / (z[i] - plan[i]);
        if (reach < fraction) {
            fraction = reach;
            blocking = i;
        }
    }
    for (int i = 0; i < QP_ROWS; i++) {
        if (w->side[i]) continue;
        const int arrives = blocking < 0 || i == blocking;
        plan[i] = qp_clip(w, arrives ? z[i] : plan[i] + fraction * (z[i] - plan[i]), i);
    }
    return blocking;
}

/* The held variable whose gradient pulls it inwards hardest, or -1 if none does. */
static int qp_to_free(const qp_box *w, const real *gradient, real tolerance)
{
    int found = -1;
    for (int i = 0; i < QP_ROWS; i++) {
        if ((real)w->side[i] * gradient[i] > tolerance && w->lower[i] < w->upper[i]) {
            tolerance = (real)w->side[i] * gradient[i];
            found = i;
        }
    }
    return found;
}

/* A gradient counts as zero below `relative` times the plan's size. */
static int qp_solve(const qp_box *w, const real *f, real relative, real *memory, int *left)
{
    real *RESTRICT gradient = memory, *RESTRICT residual = memory + QP_PADDED;
    real *RESTRICT z = memory + 2 * QP_PADDED, tolerance = (real)(SINGLE ? 1e-30 : 1e-290);
    if (!*w->warm) {
        qp_refresh(w);
        for (int i = 0; i < QP_ROWS; i++) w->plan[i] = qp_clip(w, 0, i);
        qp_multiply(w->curvature, w->plan, w->hessian);
    }
    for (int rounds = 1;; rounds++) {
        int held = 0, unsettled = 0, finite = 1;
        if (rounds % QP_PATIENCE == 0)
            qp_refresh(w); /* the tableau has drifted too far to converge quickly */
        for (int i = 0; i < QP_ROWS; i++) {
            const real allowed = relative * MATH(fabs)(w->plan[i]);
            if (allowed > tolerance) tolerance = allowed;
        }
        for (int i = 0; i < QP_ROWS; i++) {
            gradient[i] = w->curvature[i] + f[i];
            residual[i] = w->side[i] ? 0 : gradient[i];
            unsettled |= MATH(fabs)(residual[i]) > tolerance;
            finite &= MATH(fabs)(gradient[i]) <= REAL_MAX;
            held |= w->side[i];
        }
        if (!finite) return QP_FAILED;
        if (!unsettled && qp_to_free(w, gradient, tolerance) < 0) return QP_SOLVED;
        if (!held && *w->pivoted) qp_refresh(w);

        qp_multiply(z, residual, w->tableau);
        for (int i = 0; i < QP_ROWS; i++) z[i] = w->side[i] ? gradient[i] - z[i] : w->plan[i] + z[i];
        for (;;) {
            if (*left <= 0) return QP_ITERATION_LIMIT;
            --*left;
            int k = qp_approach(w, z);
            if (k >= 0)
                qp_pivot(w, z, residual, k, z[k] > w->upper[k] ? 1 : -1);
            else if ((k = qp_to_free(w, z, tolerance)) >= 0)
                qp_pivot(w, z, residual, k, 0);
            else
                break;
        }
        qp_multiply(w->curvature, w->plan, w->hessian);
    }
}

/* u is the plan times `scale` or, after a failure, the target input within its limits. */
static void qp_plan(const real *hessian, const real *unconstrained, const real *lower, const real *upper,
                    const real *scale, const real *tolerance, const real *f, const real *target, real *u,
                    real *status, real *kept, int *sides, real *memory, int *iterations)
{
    qp_box w;
    int left = MAX_ITERATIONS;
    w.hessian = hessian, w.unconstrained = unconstrained, w.lower = lower, w.upper = upper;
    w.plan = kept, w.curvature = kept + QP_PADDED, w.tableau = kept + 2 * QP_PADDED;
    w.side = sides, w.warm = sides + QP_ROWS, w.pivoted = sides + QP_ROWS + 1;
    const int found = qp_solve(&w, f, *tolerance, memory, &left);
    *status = (real)found;
    *iterations += MAX_ITERATIONS - left;
    *w.warm = found == QP_SOLVED;
    for (int i = 0; i < QP_ROWS && found != QP_SOLVED; i++) {
        const real wanted = target[i / QP_M * QP_TARGET_STEP + i % QP_M] / scale[i];
        w.plan[i] = qp_clip(&w, MATH(fabs)(wanted) <= REAL_MAX ? wanted : 0, i);
    }
    for (int i = 0; i < QP_ROWS; i++) u[i] = scale[i] * w.plan[i];
}
