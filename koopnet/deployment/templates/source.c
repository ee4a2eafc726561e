$mark
#include "$name.h"

$prelude
#define MAX_ITERATIONS ${name}_MAX_ITERATIONS

const char *const ${name}_state_names[${name}_STATES] = {$state_names};
const char *const ${name}_input_names[${name}_INPUTS] = {$input_names};
const double ${name}_safe_input[${name}_INPUTS] = $safe;

$numbers
$kernels
$code
$places

$rows
#define RUN(function) function(w->m, w->mi, w->s, w->si, &w->iterations, numbers, 0)

static void begin(${name}_workspace *w, const real *x)
{
    w->iterations = 0;
    put_rows(w->m + AT_X, 1, x, 1, ${name}_STATES);
}

/* After a failure the solvers start cold. If there was no finite input, so does all but a schedule's clock. */
static int finish(${name}_workspace *w, real *u)
{
    int status = (int)w->m[AT_STATUS];
    if (status == $no_input) {
        RUN(restart);
        status = ${name}_OVERFLOW;
    }
    w->warm = status == ${name}_SOLVED || status == ${name}_INFEASIBLE;
    if (!w->warm) {
        for (int i = AT_PRIVATE; i < $m; i++) w->m[i] = 0;
        memset(w->mi, 0, sizeof w->mi);
    }
    memcpy(u, w->m + AT_U, ${name}_INPUTS * sizeof *u);
    return status;
}

int $step(${name}_workspace *w, const real *x, real *u)
{
    begin(w, x);
    RUN(check_target);
    if (w->m[AT_STATUS] == 0) RUN(step_target);
    return finish(w, u);
}

void ${name}_set_applied(${name}_workspace *w, const real *applied)
{
    put_rows(w->m + AT_APPLIED, 1, applied, 1, ${name}_INPUTS);
    w->m[AT_HAS_APPLIED] = 1;
}
$further
