/* Finding the limits that are active.

   First, a few steps of the primal-dual active-set method: hold the rows of the guess exactly, then release
   all that pull the wrong way and hold all that are crossed. One step is usually enough, but it can cycle.
   The safeguard is the method of multipliers, which always converges: the limits are made soft, Newton's
   method with an exact line search minimises that cost, and they are stiffened until they hold. */
enum { QP_SOLVED, QP_ITERATION_LIMIT, QP_INFEASIBLE, QP_FAILED };
enum { QP_QUICK_STEPS = 5, QP_REFINEMENTS = 3, QP_NEWTON_STEPS = 40 + QP_T, QP_STIFFEST_ROUNDS = 12 };

/* A row may miss its limit by this fraction of its size, or by `qp_slack` times that if no step does better.
 */
static const real qp_tolerance = (real)(SINGLE ? 4e-6 : 1e-10), qp_slack = SINGLE ? 200 : 1000;
/* The compliance of a row that cannot hold, as a fraction of its largest reach. */
static const real qp_recovery = (real)(SINGLE ? 1e-5 : 1e-6);
/* The first `floor`; the first `level`, and its factor from round to round. */
static const real qp_floor = (real)(SINGLE ? 5e-7 : 1e-11);
static const real qp_softest = (real)0.01, qp_stiffening = (real)0.03;

typedef struct {
    int changes;  /* the rows that are on the wrong side; -1 if the step is not finite */
    real missed;  /* the worst error of a row, in tolerances */
    real squares; /* the sum of the squared errors, each over its reach */
    real pull;    /* as `qp_pull` */
    real moved;   /* the largest change of an input since `last`, in tolerances */
} qp_review;

/* The largest magnitude of each row over the horizon. */
HELPER void qp_largest(const real *values, real *largest)
{
    qp_clear(QP_WIDTH, largest);
    for (int k = 0; k < QP_T; k++)
        QP_UNROLL for (int j = 0; j < QP_WIDTH; j++)
            largest[j] = qp_max(MATH(fabs)(values[k * QP_WIDTH + j]), largest[j]);
}

/* The strongest multiplier, free of units. It gives a size to a row that is held at a limit of zero. */
static real qp_pull(const qp_rows *r, const real *y)
{
    real largest[QP_WIDTH], pull = 0;
    qp_largest(y, largest);
    for (int j = 0; j < QP_WIDTH; j++) pull = qp_max(largest[j] * MATH(sqrt)(r->reach[j]), pull);
    return pull;
}

/* How the last step did. If `exchange`, the rows on the wrong side are moved to the right one. */
static qp_review qp_check(qp_rows *r, int exchange)
{
    const real pull = qp_pull(r, r->y);
    qp_review found = {0, 0, 0, pull, 0};
    real size[QP_WIDTH], sum = pull;
    qp_largest(r->value, size);
    for (int j = 0; j < QP_WIDTH; j++) sum += size[j] + MATH(fabs)(r->value[QP_ROWS - 1 - j]);
    if (!(sum <= REAL_MAX / 4)) found.changes = -1;
    for (int j = 0; j < QP_WIDTH && found.changes >= 0; j++) {
        const real pulled = j < QP_M ? REAL_EPSILON * pull : qp_min(pull, r->trusted) / 100;
        const real tolerance =
            qp_tolerance * qp_max(size[j], pulled * MATH(sqrt)(r->reach[j])) + 1024 / REAL_MAX;
        real missed = 0, squares = 0, moved = 0;
        for (int k = 0, i = j; k < QP_T; k++, i += QP_WIDTH) {
            const real value = r->value[i], lower = qp_lower(r, k, j), upper = qp_upper(r, k, j);
            real side = r->side[i], error;
            if (side != 0) {
                error = MATH(fabs)(value - qp_goal(r, k, j, r->y[i]));
                if (side * r->y[i] < 0) side = lower < upper ? 0 : side;
            } else {
                real shifted = value;
                if (r->centre[i] != 0) shifted += (qp_compliance(r, k, j) - qp_soft(r, k, j)) * r->centre[i];
                error = qp_max(qp_max(value - upper, lower - value), 0);
                side = shifted > upper + tolerance ? 1 : shifted < lower - tolerance ? -1 : 0;
            }
            found.changes += side != r->side[i];
            if (exchange) r->side[i] = side;
            missed = qp_max(error, missed);
            squares += error * error;
            if (j < QP_M && r->delicate) moved = qp_max(MATH(fabs)(value - r->last[i]), moved);
        }
        found.missed = qp_max(missed / tolerance, found.missed);
        found.moved = qp_max(moved / tolerance, found.moved);
        found.squares += squares / r->reach[j];
    }
    return found;
}

/* One step, with new factors if asked. Returns 0 if those do not exist. */
static int qp_newton(qp_problem *p, int factor, int restart, int *left)
{
    --*left;
    if (factor && !qp_factor(p)) return 0;
    if (restart) qp_restart(p, 1);
    if (restart || (!factor && p->rows.level == 0))
        memcpy(p->rows.last, p->rows.value, QP_ROWS * sizeof(real));
    qp_step(p);
    return 1;
}

/* Holds the rows that the guess does, and every equality. */
static void qp_start(qp_rows *r, const real *guess)
{
    memset(r->centre, 0, QP_ROWS * sizeof(real));
    for (int k = 0; k < QP_T; k++)
        for (int j = 0, i = k * QP_WIDTH; j < QP_WIDTH; j++, i++) {
            const real lower = qp_lower(r, k, j), upper = qp_upper(r, k, j);
            const int up = (guess[i] > 0) & (upper <= REAL_MAX), down = (guess[i] < 0) & (lower >= -REAL_MAX);
            r->side[i] = (real)(lower == upper ? 1 : up - down);
        }
}

/* The primal-dual active-set method. Returns whether it found the solution. */
static int qp_exchange_rows(qp_problem *p, int *left)
{
    qp_rows *r = &p->rows;
    r->level = 0;
    for (int step = 0; step < QP_QUICK_STEPS; step++) {
        for (int refined = 0;; refined++) {
            if (*left <= 0 || refined > QP_REFINEMENTS || !qp_newton(p, !refined, !refined, left)) return 0;
            const qp_review found = qp_check(r, 1);
            if (found.changes < 0) return 0;
            if (!step && r->trusted / 100 > found.pull)
                r->trusted = 0; /* the guess is of a very different problem */
            if (found.changes) break;
            if (found.missed <= 1 && found.moved <= qp_slack) return 1;
            memcpy(r->centre, r->y, QP_ROWS * sizeof(real));
        }
        memset(r->centre, 0, QP_ROWS * sizeof(real));
    }
    return 0;
}

/* Moves `last` a fraction of the way to the step's end, and holds the rows that are crossed there. The
   fraction is 1 if `whole`, and otherwise minimises the softened cost, whose slope is piecewise linear. The
   cost without limits is not needed: at both ends its gradient balances the multipliers. */
static void qp_search(qp_rows *r, int whole)
{
    real fraction = 1, low = 0, high = 1;
    for (int pass = 0, done = whole;; pass++) {
        real slope = 0, curvature = 0;
        for (int k = 0; k < QP_T; k++)
            for (int j = 0, i = k * QP_WIDTH; j < QP_WIDTH; j++, i++) {
                const real lower = qp_lower(r, k, j), upper = qp_upper(r, k, j),
                           compliance = qp_compliance(r, k, j);
                const real added = compliance - qp_soft(r, k, j), back = 1 - fraction;
                const real end = r->side[i] != 0
                                     ? qp_goal(r, k, j, r->y[i]) + added * (r->y[i] - r->centre[i])
                                     : r->value[i];
                const real move = whole ? 0 : end - r->last[i], change = whole ? 0 : r->y[i] - r->last_y[i];
                const real value = end - back * move, y = r->y[i] - back * change,
                           shifted = value + added * r->centre[i];
                const real crossed = shifted - qp_min(qp_max(shifted, lower), upper);
                if (done) {
                    r->last[i] = value;
                    r->last_y[i] = y;
                    /* Rounding can hide how little a stiff row is crossed. */
                    const int stays = (fraction == 1 && r->side[i] * y > 0) || lower == upper;
                    if (crossed != 0 || !stays) r->side[i] = (real)((crossed > 0) - (crossed < 0));
                } else {
                    const real stiffness = crossed != 0 ? 1 / compliance : 0;
                    slope += (crossed * stiffness - y) * move;
                    curvature += (move * stiffness - change) * move;
                }
            }
        if (done) return;
        if (slope > 0)
            high = fraction;
        else
            low = fraction;
        const real next = fraction - slope / curvature;
        done = low == 1 || pass == 30 || MATH(fabs)(next - fraction) <= 64 * REAL_EPSILON * fraction;
        if (!done) fraction = next > low && next < high ? next : low + (high - low) / 4;
    }
}

/* The method of multipliers. Limits whose errors stop falling as they stiffen cannot hold. */
static int qp_stiffen_rows(qp_problem *p, real level, int *left)
{
    qp_rows *r = &p->rows;
    real squares = REAL_MAX;
    r->level = level;
    for (int round = 0, stiffest = 0;; round++) {
        qp_review found;
        for (int step = 0;; step++) {
            if (*left <= 0) return QP_ITERATION_LIMIT;
            if (!qp_newton(p, step || stiffest < 2, !round && !step, left)) return QP_FAILED;
            found = qp_check(r, 0);
            if (found.changes < 0) return QP_FAILED;
            if (!found.changes || step == QP_NEWTON_STEPS) break;
            qp_search(r, !round && !step);
        }
        if (!round && level == qp_softest) r->trusted = qp_min(qp_pull(r, r->y), REAL_MAX);
        if (!found.changes && found.missed <= 1 && found.moved <= qp_slack) return QP_SOLVED;
        const int stalled = found.squares > (real)0.98 * squares;
        const int stiff_enough = stiffest > 1 || (r->level < (real)1e-8 && found.missed > qp_slack);
        if (stiffest == QP_STIFFEST_ROUNDS || (stalled && stiff_enough))
            return found.missed > qp_slack ? QP_INFEASIBLE : found.changes ? QP_ITERATION_LIMIT : QP_SOLVED;
        squares = found.squares;
        qp_search(r, 1);
        memcpy(r->centre, r->y, QP_ROWS * sizeof(real));
        r->level = qp_max(r->level * qp_stiffening, qp_least(r, 0));
        stiffest += r->level == qp_least(r, 0);
    }
}

/* Where rounding ruins the factors, it goes on with limits that stay softer. */
static int qp_safeguard(qp_problem *p, real level, int *left)
{
    qp_rows *r = &p->rows;
    for (;;) {
        const int status = qp_stiffen_rows(p, level, left);
        if (status == QP_SOLVED || status == QP_INFEASIBLE || *left <= 0 || r->floor > 1000 * qp_floor)
            return status;
        r->floor *= 20;
        qp_start(r, r->side);
    }
}

/* Returns 0 if the problem is singular or not finite. */
static int qp_calibrate(qp_problem *p)
{
    memset(p->rows.side, 0, QP_ROWS * sizeof(real));
    if (!qp_factor(p)) return 0;
    qp_measure_reach(p);
    return 1;
}

/* Whether some inputs meet their own hard limits and those on their changes. */
static int qp_inputs_possible(const qp_problem *p, const real *previous)
{
    const qp_rows *r = &p->rows;
    for (int j = QP_M; j < QP_FIRST_STATE; j++) {
        const int i = p->component[j];
        real low = previous[i], high = previous[i];
        for (int k = 0; k < QP_T; k++) {
            low = qp_soft(r, k, j) > 0 ? -REAL_MAX : low + qp_lower(r, k, j);
            high = qp_soft(r, k, j) > 0 ? REAL_MAX : high + qp_upper(r, k, j);
            if (qp_soft(r, k, i) > 0) continue;
            low = qp_max(low, qp_lower(r, k, i));
            high = qp_min(high, qp_upper(r, k, i));
            if (low - high > qp_tolerance * MATH(fabs)(low)) return 0;
        }
    }
    return 1;
}

/* Plans with the hard state and general rows made soft. Returns whether that succeeded. */
static int qp_recover(qp_problem *p, int *left)
{
    qp_rows *r = &p->rows;
    if (!qp_calibrate(p)) return 0;
    qp_largest_reach(p, r->given);
    for (int j = 0; j < QP_WIDTH; j++)
        r->given[j] = j < QP_FIRST_STATE ? 0 : qp_recovery * (r->given[j] > 0 ? r->given[j] : 1);
    qp_start(r, r->y);
    const int status = qp_safeguard(p, qp_recovery, left);
    return status == QP_SOLVED || status == QP_INFEASIBLE;
}

/* Returns the status. `recovered` is set if the problem is infeasible, and the plan crosses its limits least.
 */
static int qp_decide(qp_problem *p, const real *guess, int *left, int *recovered)
{
    qp_rows *r = &p->rows;
    const int calibrated = r->reach[0] > 0;
    if (!calibrated && !qp_calibrate(p)) return QP_FAILED;
    qp_start(r, guess);
    r->trusted = qp_pull(r, guess);
    if (qp_exchange_rows(p, left)) return QP_SOLVED;
    if (*left <= 0) return QP_ITERATION_LIMIT;
    if (calibrated && !qp_calibrate(p)) return QP_FAILED;
    if (!qp_inputs_possible(p, p->previous)) return QP_INFEASIBLE;
    qp_start(r, guess);
    if (r->trusted > 0) memcpy(r->centre, guess, QP_ROWS * sizeof(real));
    const int status = qp_safeguard(p, qp_softest, left);
    *recovered = status == QP_INFEASIBLE && qp_recover(p, left);
    return status;
}

/* After a failure without recovery, the plan is the target input within its limits. */
static int qp_solve(qp_problem *p, const real *guess, int *iterations)
{
    qp_rows *r = &p->rows;
    int left = MAX_ITERATIONS, recovered = 0;
    memset(r->given, 0, sizeof r->given);
    r->floor = qp_floor;
    const int status = qp_decide(p, guess, &left, &recovered);
    *iterations += MAX_ITERATIONS - left;
    if (status != QP_SOLVED) memset(r->y, 0, QP_ROWS * sizeof(real));
    if (status != QP_SOLVED && !recovered) {
        qp_restart(p, 0);
        memset(r->reach, 0, QP_WIDTH * sizeof(real));
        return status;
    }
    for (int k = 0; k < QP_T; k++)
        for (int j = 0; j < QP_M; j++)
            if (qp_soft(r, k, j) == 0)
                p->u[k * QP_M + j] = qp_min(qp_max(p->u[k * QP_M + j], qp_lower(r, k, j)), qp_upper(r, k, j));
    return status;
}
