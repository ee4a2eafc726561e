$mark
#include "$name.h"

#include <math.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Compile this file without -ffast-math, which removes its checks for NaN."
#endif

enum { VALUES = $values };

const char *const ${name}_state_names[${name}_STATES] = {$state_names};
const char *const ${name}_input_names[${name}_INPUTS] = {$input_names};
const double ${name}_safe_input[${name}_INPUTS] = $safe;

$evaluate

static int bounded(const double *numbers, int count)
{
    for (int i = 0; i < count; i++)
        if (!(fabs(numbers[i]) < 1e300)) return 0;
    return 1;
}

$decide
int ${name}_step(${name}_workspace *w, const double *x, double *u)
{
    double y[VALUES + 1]; /* the last is how far the quaternions are from unit length */
    int status = ${name}_BAD_STATE;
    w->iterations = 0;
    if (bounded(x, ${name}_STATES)) {
        evaluate(x, y);
        if (y[VALUES] <= $unit_tolerance) status = bounded(y, VALUES) ? decide(w, y, u) : ${name}_OVERFLOW;
    }
    if (status != ${name}_SOLVED) memcpy(u, ${name}_safe_input, sizeof ${name}_safe_input);
    w->warm = status == ${name}_SOLVED;
    return status;
}
