/* As in NumPy, these pass a NaN on. */
HELPER real larger(real a, real b) { return ((a > b) | (a != a)) ? a : b; }
HELPER real smaller(real a, real b) { return ((a < b) | (a != a)) ? a : b; }
HELPER real sign_of(real a) { return a > 0 ? 1 : a < 0 ? -1 : a; }
HELPER real modulo(real a, real b) { return a - b * MATH(floor)(a / b); }
HELPER real is_nan(real a) { return (real)(a != a); }

$sources
$tables
/* One step. The memories m and mi hold its arguments, its results and all that it keeps for the next step.
   s and si are scratch, and k holds its constants. */
static void advance(real *RESTRICT m, int *RESTRICT mi, real *RESTRICT s, int *RESTRICT si, int *iterations,
                    const real *RESTRICT k, kernel_function *const *kernels)
{
    (void)m, (void)mi, (void)s, (void)si, (void)iterations, (void)k, (void)kernels;
$body
}
