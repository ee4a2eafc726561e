#define MAX_ITERATIONS $most_iterations
$code
$places
$rows
/* Each array up to mi has a row for each of `count` states. */
struct job {
    const double *x, *applied, *reference, *disturbance;
    double *u;
    int *status;
    real *m;
    int *mi;
    real *s;
    int *si;
    const real *k;
    kernel_function *const *kernels;
    size_t count, reference_rows, disturbance_rows;
};

/* Returns -1, and steps nothing, if an argument is refused. Otherwise the number of statuses that are not 0. */
int run(const struct job *job)
{
    const size_t k = job->reference_rows, d = job->disturbance_rows;
    int iterations = 0, failures = 0;
    for (size_t i = 0; i < job->count; i++) {
        real *m = job->m + i * $m;
        put_rows(m + AT_X, 1, job->x + i * $measured, 1, $measured);
        if (job->applied) put_rows(m + AT_APPLIED, 1, job->applied + i * $inputs, 1, $inputs);
        if (k) put_rows(m + AT_REFERENCE, $preview, job->reference + i * k * $states, k, $states);
        if (d) put_rows(m + AT_DISTURBANCE, $preview, job->disturbance + i * d * $disturbances, d, $disturbances);
        m[AT_HAS_APPLIED] = job->applied != 0;
        m[AT_HAS_DISTURBANCE] = 1;
        check_$variant(m, 0, job->s, job->si, &iterations, job->k, job->kernels);
        if (m[AT_STATUS] != 0) return -1;
    }
    for (size_t i = 0; i < job->count; i++) {
        real *m = job->m + i * $m;
        int *mi = job->mi + i * $mi;
        iterations = 0;
        step_$variant(m, mi, job->s, job->si, &iterations, job->k, job->kernels);
        const int status = job->status[i] = (int)m[AT_STATUS];
        for (int j = 0; j < $inputs; j++) job->u[i * $inputs + j] = m[AT_U + j];
        failures += status != 0;
        if (status != 0 && status != $infeasible) {
            memset(m + AT_PRIVATE, 0, ($m - AT_PRIVATE) * sizeof *m);
            memset(mi, 0, $mi * sizeof *mi);
        }
    }
    return failures;
}
