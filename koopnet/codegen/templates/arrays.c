/* As in NumPy, these pass a NaN on. */
HELPER real larger(real a, real b) { return ((a > b) | (a != a)) ? a : b; }
HELPER real smaller(real a, real b) { return ((a < b) | (a != a)) ? a : b; }
HELPER real sign_of(real a) { return a > 0 ? 1 : a < 0 ? -1 : a; }
HELPER real modulo(real a, real b) { return a - b * MATH(floor)(a / b); }
HELPER real is_nan(real a) { return (real)(a != a); }

$sources
$tables
/* The memories m and mi hold the arguments and results of these functions, and all that they keep from step
   to step. s and si are scratch, and k holds the constants. */
$functions
