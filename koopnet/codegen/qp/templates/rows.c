/* The limits of an MPC problem, as QP_WIDTH rows at each step: inputs, changes of inputs, states, and general
   rows. A row's multiplier y is positive at its upper limit, which a row of compliance r crosses by r y. */
typedef struct {
    const real *lower, *upper, *soft; /* the limits, and the compliance of soft ones */
    real *value, *y;
    real *side;           /* 1 or -1 where the row is held at its upper or lower limit, and otherwise 0 */
    real *centre;         /* the estimate of y from which a step starts */
    real *last, *last_y;  /* where a line search starts */
    real *reach;          /* how far a unit multiplier typically moves each of the QP_WIDTH rows */
    real level;           /* no compliance is less than this fraction of the reach */
    real given[QP_WIDTH]; /* the compliance that hard rows are given if they cannot hold */
    real trusted; /* the largest pull that may widen the tolerances; infeasible rows pull without end */
    real floor;   /* the least pivot that rounding allows, as a fraction of the reach */
    int delicate; /* whether the factors may have lost so many digits that a step needs refining */
} qp_rows;

/* The least pivot that needs no refinement, as a fraction of the reach. */
static const real qp_sound = (real)(SINGLE ? 1e-2 : 1e-5);

HELPER real qp_lower(const qp_rows *r, int k, int j) { return r->lower[k * QP_LIMIT_STEP + j]; }
HELPER real qp_upper(const qp_rows *r, int k, int j) { return r->upper[k * QP_LIMIT_STEP + j]; }

HELPER real qp_soft(const qp_rows *r, int k, int j)
{
    const real soft = r->soft[k * QP_LIMIT_STEP + j];
    return soft == 0 ? r->given[j] : soft;
}

/* The stage-wise solver holds an input before all else, so that row never depends on others. */
HELPER real qp_least(const qp_rows *r, int j) { return QP_STAGEWISE && j < QP_M ? r->floor / 100 : r->floor; }

HELPER real qp_compliance(const qp_rows *r, int k, int j)
{
    return qp_max(qp_soft(r, k, j), r->level > 0 ? qp_max(r->level, qp_least(r, j)) * r->reach[j] : 0);
}

/* Where a held row belongs if its multiplier is y. */
HELPER real qp_goal(const qp_rows *r, int k, int j, real y)
{
    return (r->side[k * QP_WIDTH + j] > 0 ? qp_upper(r, k, j) : qp_lower(r, k, j)) + qp_soft(r, k, j) * y;
}

/* The reciprocal pivot of a held row that the inputs still free move by `freedom` per unit multiplier. A row
   that they barely move is made slightly soft, and refinement removes the error that this leaves. */
HELPER real qp_inverse_pivot(qp_rows *r, int k, int j, real freedom)
{
    const real pivot = qp_max(freedom, 0) + qp_compliance(r, k, j);
    r->delicate |= pivot < qp_sound * r->reach[j];
    return 1 / qp_max(pivot, qp_least(r, j) * r->reach[j]);
}

/* Input j of the plan that follows a failure. */
HELPER real qp_safe(const qp_rows *r, int k, int j, real target)
{
    return qp_min(qp_max(MATH(fabs)(target) <= REAL_MAX ? target : 0, qp_lower(r, k, j)), qp_upper(r, k, j));
}

HELPER real *qp_take(real **memory, int count)
{
    *memory += count;
    return *memory - count;
}

static void qp_place_rows(qp_rows *r, real **memory)
{
    r->value = qp_take(memory, QP_ROWS);
    r->side = qp_take(memory, QP_ROWS);
    r->centre = qp_take(memory, QP_ROWS);
    r->last = qp_take(memory, QP_ROWS);
    r->last_y = qp_take(memory, QP_ROWS);
}
