/* Newton steps for a problem with fixed matrices, whose states were eliminated beforehand.

   With multipliers y, the rows are unlimited - M y, and the first rows of each step are the inputs. A step
   solves for the held rows' multipliers by an LDL' factorisation of their part of M. */
typedef struct {
    qp_rows rows;
    const real *M, *unlimited, *target, *previous;
    const int *component; /* the input, state or general row that each row limits */
    real *u;
    real *L, *inverse, *change; /* L is packed by rows, without its diagonal of ones */
    int *held, count;
} qp_problem;

HELPER real *qp_L(const qp_problem *p, int a) { return p->L + a * (a - 1) / 2; }

static int qp_factor(qp_problem *p)
{
    p->rows.delicate = p->count = 0;
    for (int i = 0; i < QP_ROWS; i++) {
        if (p->rows.side[i] == 0) continue;
        const int a = p->count++;
        real *row = qp_L(p, a), *scaled = p->change, freedom = p->M[i * QP_ROWS + i];
        for (int b = 0; b < a; b++) {
            scaled[b] = p->M[i * QP_ROWS + p->held[b]] - qp_dot(b, qp_L(p, b), scaled);
            row[b] = scaled[b] * p->inverse[b];
            freedom -= row[b] * scaled[b];
        }
        p->held[a] = i;
        p->inverse[a] = qp_inverse_pivot(&p->rows, i / QP_WIDTH, i % QP_WIDTH, freedom);
    }
    p->rows.delicate |= SINGLE && p->count;
    return 1;
}

/* The plan without limits or, if `optimal` is 0, the target input within its limits. */
static void qp_restart(qp_problem *p, int optimal)
{
    memcpy(p->rows.value, p->unlimited, QP_ROWS * sizeof(real));
    memset(p->rows.y, 0, QP_ROWS * sizeof(real));
    for (int k = 0; k < QP_T && !optimal; k++)
        for (int j = 0; j < QP_M; j++)
            p->u[k * QP_M + j] = qp_safe(&p->rows, k, j, p->target[k * QP_TARGET_STEP + j]);
}

static void qp_step(qp_problem *p)
{
    qp_rows *r = &p->rows;
    real *change = p->change;
    for (int i = 0; i < QP_ROWS; i++) {
        const real start = r->side[i] != 0 ? r->centre[i] : 0;
        if (start != r->y[i]) qp_add(QP_ROWS, r->value, r->y[i] - start, p->M + i * QP_ROWS);
        r->y[i] = start;
    }
    for (int a = 0; a < p->count; a++) {
        const int i = p->held[a];
        change[a] =
            r->value[i] - qp_goal(r, i / QP_WIDTH, i % QP_WIDTH, r->y[i]) - qp_dot(a, qp_L(p, a), change);
    }
    for (int a = 0; a < p->count; a++) change[a] *= p->inverse[a];
    for (int a = p->count - 1; a >= 0; a--) {
        qp_add(a, change, -change[a], qp_L(p, a));
        qp_add(QP_ROWS, r->value, -change[a], p->M + p->held[a] * QP_ROWS);
        r->y[p->held[a]] += change[a];
    }
    for (int k = 0; k < QP_T; k++) memcpy(p->u + k * QP_M, r->value + k * QP_WIDTH, QP_M * sizeof(real));
}

static void qp_measure_reach(qp_problem *p)
{
    for (int j = 0; j < QP_WIDTH; j++) {
        real sum = 0;
        for (int i = j; i < QP_ROWS; i += QP_WIDTH) sum += p->M[i * QP_ROWS + i];
        p->rows.reach[j] = sum > 0 ? sum / (int)QP_T : 1;
    }
}

static void qp_largest_reach(qp_problem *p, real *largest)
{
    memset(largest, 0, QP_WIDTH * sizeof *largest);
    for (int i = 0; i < QP_ROWS; i++)
        largest[i % QP_WIDTH] = qp_max(p->M[i * QP_ROWS + i], largest[i % QP_WIDTH]);
}

static int qp_solve(qp_problem *p, const real *guess, int *iterations);

static void qp_plan(const real *M, const real *unlimited, const real *target, const real *previous,
                    const int *component, const real *lower, const real *upper, const real *soft,
                    const real *guess, real *u, real *y, real *status, real *reach, real *memory, int *held,
                    int *iterations)
{
    qp_problem p;
    p.M = M, p.unlimited = unlimited, p.target = target, p.previous = previous, p.component = component,
    p.u = u, p.held = held;
    p.rows.lower = lower, p.rows.upper = upper, p.rows.soft = soft, p.rows.y = y, p.rows.reach = reach;
    p.L = qp_take(&memory, QP_ROWS * (QP_ROWS - 1) / 2);
    p.inverse = qp_take(&memory, QP_ROWS);
    p.change = qp_take(&memory, QP_ROWS);
    qp_place_rows(&p.rows, &memory);
    *status = (real)qp_solve(&p, guess, iterations);
}
