/* The Riccati factorisation of a problem with some rows held, in time and memory that are linear in the
   horizon.

   A stage's variables are z = (x, w, u), where w is the previous input if its change is limited or weighted.
   Every row is linear in z, a state's limit through the dynamics. Eliminating u leaves the cost of (x, w),
   and each held row then adds a term of rank one to that cost, so it is met exactly. */
enum {
    QP_NX = QP_N + QP_W,
    QP_NZ = QP_NX + QP_M,
    QP_PX = (QP_NX + QP_LANES - 1) / QP_LANES * QP_LANES, /* padded, for vector instructions */
    QP_PZ = (QP_NZ + QP_LANES - 1) / QP_LANES * QP_LANES
};

typedef struct {
    qp_rows rows;
    const real *A, *B, *c, *Q, *terminal, *R, *S, *N, *C, *D, *x0, *reference0, *reference, *target,
        *previous;
    const int *component; /* the input, state or general row that each row limits */
    real *u, *x;
    real *H, *G, *Gt;  /* one stage's Hessian, P [A B] and its transpose */
    real *U, *inverse; /* each input's row of the eliminated Hessian, over its pivot, and 1 / pivot */
    real *feedforward;
    real *response; /* for each held row, how the inputs answer its multiplier, and 1 / pivot */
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
QP_INLINE real qp_row_dot(const qp_problem *p, int k, int j, const real *z)
{
    const int i = p->component[j];
    if (j < QP_M) return z[QP_NX + j];
    if (j < QP_FIRST_STATE) return z[QP_NX + i] - z[QP_N + i];
    if (j < QP_FIRST_GENERAL) return qp_dot(QP_N, qp_A(p, k, i), z) + qp_dot(QP_M, qp_B(p, k, i), z + QP_NX);
    return (QP_HAS_C ? qp_dot(QP_N, qp_C(p, k, i), z) : 0) +
           (QP_HAS_D ? qp_dot(QP_M, qp_D(p, k, i), z + QP_NX) : 0);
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
QP_INLINE void qp_eliminate(const qp_problem *p, int k, real *RESTRICT form, real *RESTRICT taken)
{
    QP_UNROLL for (int i = 0; i < QP_M; i++) {
        taken[i] = form[QP_NX + i];
        QP_UNROLL for (int l = 0; l < i; l++) taken[i] -= taken[l] * qp_U(p, k, l)[QP_NX + i];
    }
    qp_combine(QP_PX, form, form, -1, QP_M, taken, 1, qp_U(p, k, 0), QP_PZ);
}

/* Turns the eliminated variables back into inputs, in place. */
QP_INLINE void qp_substitute(const qp_problem *p, int k, real *u)
{
    QP_UNROLL for (int i = QP_M - 2; i >= 0; i--)
        QP_UNROLL for (int l = i + 1; l < QP_M; l++) u[i] -= qp_U(p, k, i)[QP_NX + l] * u[l];
}

/* out = F' in, where F takes z to the next (x, w). */
QP_INLINE void qp_pull_back(const qp_problem *p, int k, int width, const real *in, real *out)
{
    const real *A = qp_A(p, k, 0), *B = qp_B(p, k, 0);
    for (int i = 0; i < QP_N; i++) qp_combine(width, out + i * width, 0, 1, QP_N, A + i, QP_A_ROW, in, QP_PZ);
    for (int i = QP_N; i < QP_NX; i++) qp_clear(width, out + i * width);
    QP_UNROLL for (int i = 0; i < QP_M; i++)
        qp_combine(width, out + (QP_NX + i) * width, QP_W != 0 ? in + (QP_N + i) * QP_PZ : 0, 1, QP_N, B + i,
                   QP_B_ROW, in, QP_PZ);
}

/* Replaces the cost-to-go P, in the corner of H, with the Hessian of stage k. */
static void qp_hessian(const qp_problem *p, int k)
{
    real *H = p->H, *G = p->G, *Gt = p->Gt;
    const real *Q = p->Q + (k ? k - 1 : 0) * QP_Q_STEP, *R = p->R + k * QP_R_STEP;
    qp_pull_back(p, k, QP_PX, H, Gt);
    for (int i = 0; i < QP_NX; i++)
        QP_UNROLL for (int j = 0; j < QP_NZ; j++) G[i * QP_PZ + j] = Gt[j * QP_PX + i];
    qp_pull_back(p, k, QP_PZ, G, H);
    for (int i = 0; i < QP_N; i++) qp_add(QP_N, H + i * QP_PZ, 1, Q + i * QP_N);
    QP_UNROLL for (int i = 0; i < QP_M; i++) {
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
            QP_UNROLL for (int i = 0; i < QP_M; i++) qp_clear(QP_PX, K[i]);
            QP_UNROLL for (int i = 0; i < QP_M; i++) W[i][i] = p->inverse[k * QP_M + i];
            first = 0;
        }
        qp_clear(QP_PZ, e);
        qp_row_add(p, k, j, 1, e);
        qp_eliminate(p, k, e, d);
        QP_UNROLL for (int i = 0; i < QP_M; i++) {
            h[i] = qp_dot(QP_M, W[i], d);
            qp_add(QP_PX, e, d[i], K[i]);
        }
        const real inverse = h[QP_M] = qp_inverse_pivot(&p->rows, k, j, qp_dot(QP_M, h, d));
        QP_UNROLL for (int i = 0; i < QP_M; i++) {
            qp_add(QP_M, W[i], -h[i] * inverse, h);
            qp_add(QP_PX, K[i], -h[i] * inverse, e);
        }
        for (int i = 0; i < QP_NX; i++) qp_add(QP_PX, p->H + i * QP_PZ, e[i] * inverse, e);
        qp_substitute(p, k, h);
    }
}

/* An unstable model would amplify any asymmetry that rounding leaves in P. */
HELPER void qp_symmetrise(real *P)
{
    if (QP_NX <= 12) {
        QP_UNROLL for (int i = 1; i < QP_NX; i++)
            QP_UNROLL for (int j = 0; j < i; j++) P[j * QP_PZ + i] = P[i * QP_PZ + j];
    } else {
        for (int i = 1; i < QP_NX; i++)
            for (int j = 0; j < i; j++) P[j * QP_PZ + i] = P[i * QP_PZ + j];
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
        real *rows = H + QP_NX * QP_PZ, *U = qp_U(p, k, 0);
        qp_hessian(p, k);
        QP_UNROLL for (int i = 0; i < QP_M; i++) {
            real *row = rows + i * QP_PZ;
            const real least = 8 * REAL_EPSILON * row[QP_NX + i];
            QP_UNROLL for (int l = 0; l < i; l++)
                qp_add(QP_PZ, row, -rows[l * QP_PZ + QP_NX + i], U + l * QP_PZ);
            if (!(least > 0 && least <= REAL_MAX) || !(row[QP_NX + i] > least || p->rows.delicate)) return 0;
            const real inverse = p->inverse[k * QP_M + i] = 1 / qp_max(row[QP_NX + i], least);
            p->rows.delicate |= least * inverse > 8 * REAL_EPSILON / qp_sound;
            qp_combine(QP_PZ, U + i * QP_PZ, 0, 1, 1, &inverse, 0, row, 0);
        }
        for (int i = 0; i < QP_NX; i++)
            qp_combine(QP_PX, H + i * QP_PZ, H + i * QP_PZ, -1, QP_M, rows + i, QP_PZ, U, QP_PZ);
        qp_hold(p, k);
        qp_symmetrise(H);
    }
    return 1;
}
