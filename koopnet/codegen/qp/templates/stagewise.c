/* Newton steps by the Riccati recursion, in time and memory that are linear in the horizon.

   A stage's variables are z = (x, w, u), where w is the previous input if its change is limited or weighted.
   Every row is linear in z, a state's limit through the dynamics. Eliminating u leaves the cost of (x, w), and
   each held row then adds a term of rank one to that cost, so it is met exactly. */
enum {
    QP_NX = QP_N + QP_W,
    QP_NZ = QP_NX + QP_M,
    QP_PX = (QP_NX + 3) / 4 * 4, /* padded, for vector instructions */
    QP_PZ = (QP_NZ + 3) / 4 * 4,
    QP_SPARSE = QP_N > 8 /* whether it pays to skip the zeros of A and B */
};

typedef struct {
    qp_rows rows;
    const real *A, *B, *c, *Q, *terminal, *R, *S, *N, *C, *D, *x0, *reference0, *reference, *target, *previous;
    const int *component; /* the input, state or general row that each row limits */
    real *u, *x;
    real *H, *G, *Gt;     /* one stage's Hessian, P [A B] and its transpose */
    real *U, *inverse;    /* each input's row of the eliminated Hessian, over its pivot, and 1 / pivot */
    real *feedforward;
    real *response;       /* for each held row, how the inputs answer its multiplier, and 1 / pivot */
} qp_problem;

HELPER const real *qp_A(const qp_problem *p, int k, int i) { return p->A + k * QP_A_STEP + i * QP_A_ROW; }
HELPER const real *qp_B(const qp_problem *p, int k, int i) { return p->B + k * QP_B_STEP + i * QP_B_ROW; }
HELPER const real *qp_C(const qp_problem *p, int k, int i) { return p->C + k * QP_C_STEP + i * QP_C_ROW; }
HELPER const real *qp_D(const qp_problem *p, int k, int i) { return p->D + k * QP_D_STEP + i * QP_D_ROW; }
HELPER real *qp_U(const qp_problem *p, int k, int i) { return p->U + (k * QP_M + i) * QP_PZ; }
HELPER int qp_weighs_change(int k) { return QP_HAS_S && (k > 0 || QP_HAS_PREVIOUS); }

/* The reference of the state x_k. */
HELPER const real *qp_reference(const qp_problem *p, int k)
{
    return k ? p->reference + (k - 1) * QP_REFERENCE_STEP : p->reference0;
}

/* Row j of stage k, times z. */
HELPER real qp_row_dot(const qp_problem *p, int k, int j, const real *z)
{
    const int i = p->component[j];
    if (j < QP_M) return z[QP_NX + j];
    if (j < QP_FIRST_STATE) return z[QP_NX + i] - z[QP_N + i];
    if (j < QP_FIRST_GENERAL) return qp_dot(QP_N, qp_A(p, k, i), z) + qp_dot(QP_M, qp_B(p, k, i), z + QP_NX);
    return (QP_HAS_C ? qp_dot(QP_N, qp_C(p, k, i), z) : 0) + (QP_HAS_D ? qp_dot(QP_M, qp_D(p, k, i), z + QP_NX) : 0);
}

/* Adds a multiple of that row to z. */
HELPER void qp_row_add(const qp_problem *p, int k, int j, real weight, real *z)
{
    const int i = p->component[j];
    if (j < QP_FIRST_STATE) {
        z[QP_NX + i] += weight;
        if (j >= QP_M) z[QP_N + i] -= weight;
    } else if (j < QP_FIRST_GENERAL) {
        qp_add(QP_N, z, weight, qp_A(p, k, i));
        qp_add(QP_M, z + QP_NX, weight, qp_B(p, k, i));
    } else {
        if (QP_HAS_C) qp_add(QP_N, z, weight, qp_C(p, k, i));
        if (QP_HAS_D) qp_add(QP_M, z + QP_NX, weight, qp_D(p, k, i));
    }
}

/* Eliminates the inputs from a linear form in z. What each had when its turn came is put in `taken`. */
HELPER void qp_eliminate(const qp_problem *p, int k, real *RESTRICT form, real *RESTRICT taken)
{
    for (int i = 0; i < QP_M; i++) {
        taken[i] = form[QP_NX + i];
        for (int l = 0; l < i; l++) taken[i] -= taken[l] * qp_U(p, k, l)[QP_NX + i];
    }
    for (int i = 0; i < QP_M; i++) qp_add(QP_PX, form, -taken[i], qp_U(p, k, i));
}

/* Turns the eliminated variables back into inputs, in place. */
HELPER void qp_substitute(const qp_problem *p, int k, real *u)
{
    for (int i = QP_M - 2; i >= 0; i--)
        for (int l = i + 1; l < QP_M; l++) u[i] -= qp_U(p, k, i)[QP_NX + l] * u[l];
}

/* out = F' in, where F takes z to the next (x, w). */
HELPER void qp_pull_back(const qp_problem *p, int k, int width, const real *RESTRICT in, int in_row,
                         real *RESTRICT out)
{
    for (int i = 0; i < QP_NZ; i++) {
        const real *column = i < QP_NX ? qp_A(p, k, 0) + (i < QP_N ? i : 0) : qp_B(p, k, 0) + (i - QP_NX);
        const int step = i < QP_NX ? (int)QP_A_ROW : (int)QP_B_ROW;
        real sum[QP_PZ];
        for (int j = 0; j < width; j++) sum[j] = 0;
        if (i < QP_N || i >= QP_NX)
            for (int l = 0; l < QP_N; l++)
                if (!QP_SPARSE || column[l * step] != 0) qp_add(width, sum, column[l * step], in + l * in_row);
        if (QP_W != 0 && i >= QP_NX) qp_add(width, sum, 1, in + (i - QP_W) * in_row);
        for (int j = 0; j < width; j++) out[i * width + j] = sum[j];
    }
}

/* Replaces the cost-to-go P, in the corner of H, with the Hessian of stage k. */
static void qp_hessian(const qp_problem *p, int k)
{
    real *RESTRICT H = p->H;
    const real *Q = p->Q + (k ? k - 1 : 0) * QP_Q_STEP, *R = p->R + k * QP_R_STEP;
    qp_pull_back(p, k, QP_PX, H, QP_PZ, p->Gt);
    for (int i = 0; i < QP_NX; i++)
        for (int j = 0; j < QP_NZ; j++) p->G[i * QP_PZ + j] = p->Gt[j * QP_PX + i];
    qp_pull_back(p, k, QP_PZ, p->G, QP_PZ, H);
    for (int i = 0; i < QP_N; i++) qp_add(QP_N, H + i * QP_PZ, 1, Q + i * QP_N);
    for (int i = 0; i < QP_M; i++) {
        real *row = H + (QP_NX + i) * QP_PZ;
        qp_add(QP_M, row + QP_NX, 1, R + i * QP_M);
        if (QP_HAS_N)
            for (int j = 0; j < QP_N; j++) row[j] += p->N[k * QP_N_STEP + j * QP_M + i];
        if (qp_weighs_change(k)) {
            const real *S = p->S + k * QP_S_STEP + i * QP_M;
            qp_add(QP_M, row + QP_NX, 1, S);
            qp_add(QP_M, row + QP_N, -1, S);
            qp_add(QP_M, H + (QP_N + i) * QP_PZ + QP_N, 1, S);
        }
    }
}

/* Holds the rows of stage k in turn. In the eliminated variables, the inputs answer a gradient by -W and the
   state by K. Each row takes one direction out of W, and adds to P. */
static void qp_hold(qp_problem *p, int k)
{
    real W[QP_M][QP_M], K[QP_M][QP_PX];
    int first = 1;
    for (int j = 0; j < QP_WIDTH; j++) {
        real e[QP_PZ], d[QP_M], *h = p->response + (k * QP_WIDTH + j) * (QP_M + 1);
        if (p->rows.side[k * QP_WIDTH + j] == 0) continue;
        if (first) {
            memset(W, 0, sizeof W);
            memset(K, 0, sizeof K);
            for (int i = 0; i < QP_M; i++) W[i][i] = p->inverse[k * QP_M + i];
            first = 0;
        }
        memset(e, 0, sizeof e);
        qp_row_add(p, k, j, 1, e);
        qp_eliminate(p, k, e, d);
        for (int i = 0; i < QP_M; i++) {
            h[i] = qp_dot(QP_M, W[i], d);
            qp_add(QP_PX, e, d[i], K[i]);
        }
        const real inverse = h[QP_M] = qp_inverse_pivot(&p->rows, k, j, qp_dot(QP_M, h, d));
        for (int i = 0; i < QP_M; i++) {
            qp_add(QP_M, W[i], -h[i] * inverse, h);
            qp_add(QP_PX, K[i], -h[i] * inverse, e);
        }
        for (int i = 0; i < QP_NX; i++) qp_add(QP_PX, p->H + i * QP_PZ, e[i] * inverse, e);
        qp_substitute(p, k, h);
    }
}

/* Factorises the problem with the rows that `side` holds. Returns 0 if it is singular or not finite. */
static int qp_factor(qp_problem *p)
{
    real *H = p->H;
    p->rows.delicate = 0;
    memset(H, 0, QP_NZ * QP_PZ * sizeof *H);
    memset(p->G, 0, QP_NX * QP_PZ * sizeof *H);
    for (int i = 0; i < QP_N; i++) memcpy(H + i * QP_PZ, p->terminal + i * QP_N, QP_N * sizeof *H);
    for (int k = QP_T - 1; k >= 0; k--) {
        real *rows = H + QP_NX * QP_PZ;
        qp_hessian(p, k);
        for (int i = 0; i < QP_M; i++) {
            real row[QP_PZ], *U = qp_U(p, k, i);
            const real least = 8 * REAL_EPSILON * rows[i * QP_PZ + QP_NX + i];
            memcpy(row, rows + i * QP_PZ, sizeof row);
            for (int l = 0; l < i; l++) qp_add(QP_PZ, row, -rows[l * QP_PZ + QP_NX + i], qp_U(p, k, l));
            if (!(least > 0 && least <= REAL_MAX) || !(row[QP_NX + i] > least || p->rows.delicate)) return 0;
            const real inverse = p->inverse[k * QP_M + i] = 1 / qp_max(row[QP_NX + i], least);
            p->rows.delicate |= least * inverse > 8 * REAL_EPSILON / qp_sound;
            memcpy(rows + i * QP_PZ, row, sizeof row);
            for (int j = 0; j < QP_PZ; j++) U[j] = row[j] * inverse;
        }
        for (int i = 0; i < QP_NX; i++) {
            real row[QP_PX];
            memcpy(row, H + i * QP_PZ, sizeof row);
            for (int l = 0; l < QP_M; l++) qp_add(QP_PX, row, -rows[l * QP_PZ + i], qp_U(p, k, l));
            memcpy(H + i * QP_PZ, row, sizeof row);
        }
        qp_hold(p, k);
        for (int i = 1; i < QP_NX; i++) /* an unstable model would amplify any asymmetry */
            for (int j = 0; j < i; j++) H[j * QP_PZ + i] = H[i * QP_PZ + j];
    }
    return 1;
}

/* Sets the inputs of z to the feedback on its state, plus a feedforward in the eliminated variables. */
HELPER void qp_feed_back(const qp_problem *p, int k, const real *feedforward, real *z)
{
    for (int i = 0; i < QP_M; i++) z[QP_NX + i] = feedforward[i] - qp_dot(QP_NX, qp_U(p, k, i), z);
    qp_substitute(p, k, z + QP_NX);
}

/* Moves z to the next stage without the term c, and adds the stage's rows to `value`. */
HELPER void qp_advance(const qp_problem *p, int k, real *RESTRICT z, real *RESTRICT value)
{
    real next[QP_N];
    for (int i = 0; i < QP_N; i++) next[i] = qp_dot(QP_N, qp_A(p, k, i), z) + qp_dot(QP_M, qp_B(p, k, i), z + QP_NX);
    for (int j = 0; j < QP_WIDTH; j++)
        value[j] += j >= QP_FIRST_STATE && j < QP_FIRST_GENERAL ? next[p->component[j]] : qp_row_dot(p, k, j, z);
    memcpy(z, next, sizeof next);
    for (int i = QP_N; i < QP_NX; i++) z[i] = z[i + QP_M];
}

/* A plan from which to take steps: the target input, with feedback if asked, since the model may be unstable. */
static void qp_restart(qp_problem *p, int feedback)
{
    real z[QP_NZ], error[QP_NZ], none[QP_M];
    memset(none, 0, sizeof none);
    memset(p->rows.value, 0, QP_ROWS * sizeof(real));
    memcpy(z, p->x0, QP_N * sizeof *z);
    memcpy(p->x, z, QP_N * sizeof *z);
    for (int i = QP_N; i < QP_NX; i++) z[i] = p->previous[i - QP_N];
    for (int k = 0; k < QP_T; k++) {
        const real *target = p->target + k * QP_TARGET_STEP, *reference = p->reference + k * QP_REFERENCE_STEP;
        real *value = p->rows.value + k * QP_WIDTH;
        if (feedback) {
            for (int i = 0; i < QP_NX; i++) error[i] = z[i] - (i < QP_N ? reference[i] : target[i - QP_N]);
            qp_feed_back(p, k, none, error);
        }
        for (int i = 0; i < QP_M; i++)
            p->u[k * QP_M + i] = z[QP_NX + i] =
                feedback ? target[i] + error[QP_NX + i] : qp_safe(&p->rows, k, i, target[i]);
        qp_advance(p, k, z, value);
        if (QP_HAS_DRIFT) {
            qp_add(QP_N, z, 1, p->c + k * QP_DRIFT_STEP);
            for (int j = QP_FIRST_STATE; j < QP_FIRST_GENERAL; j++) value[j] += p->c[k * QP_DRIFT_STEP + p->component[j]];
        }
        memcpy(p->x + (k + 1) * QP_N, z, QP_N * sizeof *z);
    }
}

/* Moves the inputs of z so that the held rows of stage k are met, and sets their multipliers y.
   `pull` is the sum of those rows, each times the change in its multiplier. */
static void qp_meet_rows(const qp_problem *p, int k, real *RESTRICT z, real *RESTRICT pull)
{
    const qp_rows *r = &p->rows;
    memset(pull, 0, QP_PZ * sizeof *pull);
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
    for (int j = 0; j < QP_WIDTH; j++) any |= p->rows.side[k * QP_WIDTH + j] != 0;
    return any;
}

/* The gradient in the variables of stage k, given `later`, that of the following stages in (x, w). */
HELPER void qp_gradient(const qp_problem *p, int k, const real *RESTRICT later, real *RESTRICT gradient)
{
    const real *u = p->u + k * QP_M, *Q = k == QP_T - 1 ? p->terminal : p->Q + k * QP_Q_STEP;
    real next[QP_N], on_x[QP_N], on_u[QP_M], error[QP_M];
    memcpy(next, later, sizeof next);
    for (int i = 0; i < QP_N; i++) {
        const real distance = p->x[(k + 1) * QP_N + i] - qp_reference(p, k + 1)[i];
        qp_add(QP_N, next, distance, Q + i * QP_N);
    }
    for (int i = 0; i < QP_M; i++) error[i] = u[i] - p->target[k * QP_TARGET_STEP + i];
    for (int i = 0; i < QP_M; i++)
        on_u[i] = qp_dot(QP_M, p->R + k * QP_R_STEP + i * QP_M, error) + (QP_W != 0 ? later[QP_N + i] : 0);
    memset(on_x, 0, sizeof on_x);
    for (int i = 0; i < QP_N; i++) {
        qp_add(QP_N, on_x, next[i], qp_A(p, k, i));
        qp_add(QP_M, on_u, next[i], qp_B(p, k, i));
        if (QP_HAS_N) {
            const real *N = p->N + k * QP_N_STEP + i * QP_M;
            on_x[i] += qp_dot(QP_M, N, error);
            qp_add(QP_M, on_u, p->x[k * QP_N + i] - qp_reference(p, k)[i], N);
        }
    }
    memset(gradient, 0, QP_PZ * sizeof *gradient);
    memcpy(gradient, on_x, sizeof on_x);
    memcpy(gradient + QP_NX, on_u, sizeof on_u);
    if (qp_weighs_change(k)) {
        for (int i = 0; i < QP_M; i++) error[i] = u[i] - (k ? p->u[(k - 1) * QP_M + i] : p->previous[i]);
        for (int i = 0; i < QP_M; i++) {
            gradient[QP_N + i] = -qp_dot(QP_M, p->S + k * QP_S_STEP + i * QP_M, error);
            gradient[QP_NX + i] -= gradient[QP_N + i];
        }
    }
}

/* Moves the plan and y to the minimum with the held rows. It works from residuals, so repeating it refines. */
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
        for (int i = 0; i < QP_M; i++) feedforward[i] = -taken[i] * p->inverse[k * QP_M + i];
        memcpy(later, gradient, sizeof later);
        if (held && k > 0) {
            memset(z, 0, sizeof z);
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
            for (int i = 0; i < QP_M; i++) {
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
            for (int i = 0; i < QP_M; i++) variance += d[i] * d[i] * p->inverse[k * QP_M + i];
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
        for (int l = 0; l < QP_M; l++) {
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
static void qp_plan(const real *A, const real *B, const real *c, const real *Q, const real *terminal, const real *R,
                    const real *S, const real *N, const real *C, const real *D, const real *x0,
                    const real *reference0, const real *reference, const real *target, const real *previous,
                    const int *component, const real *lower, const real *upper, const real *soft,
                    const real *guess, real *u, real *x, real *y, real *status, real *reach,
                    real *memory, int *iterations)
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
