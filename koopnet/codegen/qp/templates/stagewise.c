/* Newton steps from the Riccati factors: one pass backwards over the stages, and one forwards. */

/* Sets the inputs of z to the feedback on its state, plus a feedforward in the eliminated variables. */
HELPER void qp_feed_back(const qp_problem *p, int k, const real *feedforward, real *z)
{
    QP_UNROLL for (int i = 0; i < QP_M; i++)
        z[QP_NX + i] = feedforward[i] - qp_dot(QP_NX, qp_U(p, k, i), z);
    qp_substitute(p, k, z + QP_NX);
}

/* Moves z to the next stage without the term c, and adds the stage's rows to `value`. */
HELPER void qp_advance(const qp_problem *p, int k, real *RESTRICT z, real *RESTRICT value)
{
    real next[QP_N];
    for (int i = 0; i < QP_N; i++)
        next[i] = qp_dot(QP_N, qp_A(p, k, i), z) + qp_dot(QP_M, qp_B(p, k, i), z + QP_NX);
    QP_UNROLL for (int j = 0; j < QP_WIDTH; j++)
        value[j] +=
            j >= QP_FIRST_STATE && j < QP_FIRST_GENERAL ? next[p->component[j]] : qp_row_dot(p, k, j, z);
    qp_copy(QP_N, z, next);
    for (int i = QP_N; i < QP_NX; i++) z[i] = z[i + QP_M];
}

/* A plan from which to take steps: the target input, with feedback if asked, since the model may be unstable.
 */
static void qp_restart(qp_problem *p, int feedback)
{
    real z[QP_NZ], error[QP_NZ], none[QP_M];
    memset(none, 0, sizeof none);
    memset(p->rows.value, 0, QP_ROWS * sizeof(real));
    memcpy(z, p->x0, QP_N * sizeof *z);
    memcpy(p->x, z, QP_N * sizeof *z);
    for (int i = QP_N; i < QP_NX; i++) z[i] = p->previous[i - QP_N];
    for (int k = 0; k < QP_T; k++) {
        const real *target = p->target + k * QP_TARGET_STEP,
                   *reference = p->reference + k * QP_REFERENCE_STEP;
        real *value = p->rows.value + k * QP_WIDTH;
        if (feedback) {
            for (int i = 0; i < QP_NX; i++) error[i] = z[i] - (i < QP_N ? reference[i] : target[i - QP_N]);
            qp_feed_back(p, k, none, error);
        }
        QP_UNROLL for (int i = 0; i < QP_M; i++)
            p->u[k * QP_M + i] = z[QP_NX + i] =
                feedback ? target[i] + error[QP_NX + i] : qp_safe(&p->rows, k, i, target[i]);
        qp_advance(p, k, z, value);
        if (QP_HAS_DRIFT) {
            qp_add(QP_N, z, 1, p->c + k * QP_DRIFT_STEP);
            for (int j = QP_FIRST_STATE; j < QP_FIRST_GENERAL; j++)
                value[j] += p->c[k * QP_DRIFT_STEP + p->component[j]];
        }
        qp_copy(QP_N, p->x + (k + 1) * QP_N, z);
    }
}

/* Moves the inputs of z so that the held rows of stage k are met, and sets their multipliers y.
   `pull` is the sum of those rows, each times the change in its multiplier. */
static void qp_meet_rows(const qp_problem *p, int k, real *RESTRICT z, real *RESTRICT pull)
{
    const qp_rows *r = &p->rows;
    qp_clear(QP_PZ, pull);
    for (int j = 0, i = k * QP_WIDTH; j < QP_WIDTH; j++, i++) {
        const real *h = p->response + i * (QP_M + 1);
        if (r->side[i] == 0) continue;
        r->y[i] = (r->value[i] - qp_goal(r, k, j, r->centre[i]) + qp_row_dot(p, k, j, z)) * h[QP_M];
        qp_add(QP_M, z + QP_NX, -r->y[i], h);
    }
    for (int j = QP_WIDTH - 1, i = k * QP_WIDTH + j; j >= 0; j--, i--) {
        const real *h = p->response + i * (QP_M + 1);
        if (r->side[i] == 0) continue;
        const real change = r->y[i] - qp_dot(QP_M, h, pull + QP_NX) * h[QP_M];
        qp_row_add(p, k, j, change, pull);
        r->y[i] = r->centre[i] + change;
    }
}

HELPER int qp_holds_any(const qp_problem *p, int k)
{
    int any = 0;
    QP_UNROLL for (int j = 0; j < QP_WIDTH; j++) any |= p->rows.side[k * QP_WIDTH + j] != 0;
    return any;
}

/* The gradient in the variables of stage k, given `later`, that of the following stages in (x, w). */
HELPER void qp_gradient(const qp_problem *p, int k, const real *RESTRICT later, real *RESTRICT gradient)
{
    const real *u = p->u + k * QP_M, *Q = k == QP_T - 1 ? p->terminal : p->Q + k * QP_Q_STEP;
    real next[QP_N], on_x[QP_N], on_u[QP_M], error[QP_M];
    qp_copy(QP_N, next, later);
    for (int i = 0; i < QP_N; i++) {
        const real distance = p->x[(k + 1) * QP_N + i] - qp_reference(p, k + 1)[i];
        qp_add(QP_N, next, distance, Q + i * QP_N);
    }
    QP_UNROLL for (int i = 0; i < QP_M; i++) error[i] = u[i] - p->target[k * QP_TARGET_STEP + i];
    QP_UNROLL for (int i = 0; i < QP_M; i++)
        on_u[i] = qp_dot(QP_M, p->R + k * QP_R_STEP + i * QP_M, error) + (QP_W != 0 ? later[QP_N + i] : 0);
    qp_clear(QP_N, on_x);
    for (int i = 0; i < QP_N; i++) {
        qp_add(QP_N, on_x, next[i], qp_A(p, k, i));
        qp_add(QP_M, on_u, next[i], qp_B(p, k, i));
        if (QP_HAS_N) {
            const real *N = p->N + k * QP_N_STEP + i * QP_M;
            on_x[i] += qp_dot(QP_M, N, error);
            qp_add(QP_M, on_u, p->x[k * QP_N + i] - qp_reference(p, k)[i], N);
        }
    }
    qp_clear(QP_PZ, gradient);
    qp_copy(QP_N, gradient, on_x);
    memcpy(gradient + QP_NX, on_u, sizeof on_u);
    if (qp_weighs_change(k)) {
        QP_UNROLL for (int i = 0; i < QP_M; i++)
            error[i] = u[i] - (k ? p->u[(k - 1) * QP_M + i] : p->previous[i]);
        QP_UNROLL for (int i = 0; i < QP_M; i++) {
            gradient[QP_N + i] = -qp_dot(QP_M, p->S + k * QP_S_STEP + i * QP_M, error);
            gradient[QP_NX + i] -= gradient[QP_N + i];
        }
    }
}

/* Moves the plan and y to the minimum with the held rows. It works from residuals, so repeating it refines.
 */
static void qp_step(qp_problem *p)
{
    qp_rows *r = &p->rows;
    real later[QP_PZ], gradient[QP_PZ], pull[QP_PZ], z[QP_NZ], taken[QP_M];
    memset(later, 0, sizeof later);
    memset(r->y, 0, QP_ROWS * sizeof *r->y);
    for (int k = QP_T - 1; k >= 0; k--) {
        real *feedforward = p->feedforward + k * QP_M;
        const int held = qp_holds_any(p, k);
        qp_gradient(p, k, later, gradient);
        if (held)
            for (int j = 0, i = k * QP_WIDTH; j < QP_WIDTH; j++, i++)
                if (r->side[i] != 0 && r->centre[i] != 0) qp_row_add(p, k, j, r->centre[i], gradient);
        qp_eliminate(p, k, gradient, taken);
        QP_UNROLL for (int i = 0; i < QP_M; i++) feedforward[i] = -taken[i] * p->inverse[k * QP_M + i];
        qp_copy(QP_PZ, later, gradient);
        if (held && k > 0) {
            qp_clear(QP_NZ, z);
            memcpy(z + QP_NX, feedforward, sizeof taken);
            qp_substitute(p, k, z + QP_NX);
            qp_meet_rows(p, k, z, pull);
            qp_eliminate(p, k, pull, taken);
            qp_add(QP_PX, later, 1, pull);
        }
    }
    memset(z, 0, sizeof z);
    for (int k = 0; k < QP_T; k++) {
        qp_feed_back(p, k, p->feedforward + k * QP_M, z);
        if (qp_holds_any(p, k)) qp_meet_rows(p, k, z, pull);
        qp_add(QP_M, p->u + k * QP_M, 1, z + QP_NX);
        qp_advance(p, k, z, r->value + k * QP_WIDTH);
        qp_add(QP_N, p->x + (k + 1) * QP_N, 1, z);
    }
}

/* A row's reach is its variance when the inputs carry noise whose covariance is the inverse Hessian. A few
   fixed sequences of noise give its order of magnitude. This needs the factors with no row held. */
static void qp_measure_reach(qp_problem *p)
{
    enum { SEQUENCES = 2 + 8 / QP_T };
    real z[QP_NZ], noise[QP_M], value[QP_WIDTH], *reach = p->rows.reach;
    unsigned long seed = 1;
    memset(reach, 0, QP_WIDTH * sizeof *reach);
    for (int sequence = 0; sequence < SEQUENCES; sequence++) {
        memset(z, 0, sizeof z);
        for (int k = 0; k < QP_T; k++) {
            QP_UNROLL for (int i = 0; i < QP_M; i++) {
                seed = (seed * 1103515245UL + 12345UL) & 0x7fffffffUL;
                noise[i] = ((real)(seed >> 15) / 32768 - 1) * MATH(sqrt)(3 * p->inverse[k * QP_M + i]);
            }
            memset(value, 0, sizeof value);
            qp_feed_back(p, k, noise, z);
            qp_advance(p, k, z, value);
            for (int j = 0; j < QP_WIDTH; j++) reach[j] += value[j] * value[j] / (SEQUENCES * (int)QP_T);
        }
    }
    for (int j = 0; j < QP_WIDTH; j++)
        if (!(reach[j] > 0)) reach[j] = 1; /* no input moves it, so its multiplier has no effect */
}

/* The largest of those variances over the horizon, exactly, from the covariance of the state. */
static void qp_largest_reach(qp_problem *p, real *largest)
{
    real *covariance = p->H, z[QP_PZ], d[QP_M], unused[QP_WIDTH];
    memset(covariance, 0, QP_NX * QP_PZ * sizeof(real));
    memset(largest, 0, sizeof unused);
    memset(unused, 0, sizeof unused);
    for (int k = 0; k < QP_T; k++) {
        for (int j = QP_FIRST_STATE; j < QP_WIDTH; j++) {
            real variance = 0;
            memset(z, 0, sizeof z);
            qp_row_add(p, k, j, 1, z);
            qp_eliminate(p, k, z, d);
            QP_UNROLL for (int i = 0; i < QP_M; i++) variance += d[i] * d[i] * p->inverse[k * QP_M + i];
            for (int i = 0; i < QP_NX; i++) variance += z[i] * qp_dot(QP_NX, covariance + i * QP_PZ, z);
            largest[j] = qp_max(variance, largest[j]);
        }
        memset(d, 0, sizeof d);
        for (int side = 0; side < 2; side++) /* the closed loop's matrix multiplies from each side */
            for (int i = 0; i < QP_NX; i++) {
                memcpy(z, (side ? p->G : covariance) + i * QP_PZ, sizeof z);
                qp_feed_back(p, k, d, z);
                qp_advance(p, k, z, unused);
                for (int j = 0; j < QP_NX; j++) (side ? covariance : p->G)[j * QP_PZ + i] = z[j];
            }
        QP_UNROLL for (int l = 0; l < QP_M; l++) {
            memset(z, 0, sizeof z);
            z[QP_NX + l] = MATH(sqrt)(p->inverse[k * QP_M + l]);
            qp_substitute(p, k, z + QP_NX);
            qp_advance(p, k, z, unused);
            for (int i = 0; i < QP_NX; i++) qp_add(QP_NX, covariance + i * QP_PZ, z[i], z);
        }
    }
}

static int qp_solve(qp_problem *p, const real *guess, int *iterations);

/* u, x and y are the plan and its multipliers. `reach` lasts from step to step. */
static void qp_plan(const real *A, const real *B, const real *c, const real *Q, const real *terminal,
                    const real *R, const real *S, const real *N, const real *C, const real *D, const real *x0,
                    const real *reference0, const real *reference, const real *target, const real *previous,
                    const int *component, const real *lower, const real *upper, const real *soft,
                    const real *guess, real *u, real *x, real *y, real *status, real *reach, real *memory,
                    int *iterations)
{
    qp_problem p;
    p.A = A, p.B = B, p.c = c, p.Q = Q, p.terminal = terminal, p.R = R, p.S = S, p.N = N, p.C = C, p.D = D;
    p.x0 = x0, p.reference0 = reference0, p.reference = reference, p.target = target, p.previous = previous;
    p.component = component, p.u = u, p.x = x;
    p.rows.lower = lower, p.rows.upper = upper, p.rows.soft = soft, p.rows.y = y, p.rows.reach = reach;
    p.H = qp_take(&memory, QP_NZ * QP_PZ);
    p.G = qp_take(&memory, QP_NX * QP_PZ);
    p.Gt = qp_take(&memory, QP_NZ * QP_PX);
    p.U = qp_take(&memory, QP_T * QP_M * QP_PZ);
    p.inverse = qp_take(&memory, QP_T * QP_M);
    p.feedforward = qp_take(&memory, QP_T * QP_M);
    p.response = qp_take(&memory, QP_ROWS * (QP_M + 1));
    qp_place_rows(&p.rows, &memory);
    *status = (real)qp_solve(&p, guess, iterations);
}
