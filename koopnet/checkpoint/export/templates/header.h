$mark
/* $what, to be stepped every ${name}_DT. Link with -lm. */
#ifndef ${name}_INCLUDED
#define ${name}_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

#define ${name}_STATES $states
#define ${name}_INPUTS $inputs
#define ${name}_DT $dt

/* What ${name}_step returns. After any status but 0, u holds the safe input and the next step starts cold. */
#define ${name}_SOLVED 0
#define ${name}_BAD_STATE 1       /* x is not finite, or a quaternion in it is far from unit length */
#define ${name}_OVERFLOW 2        /* x is too large for the arithmetic, or singular for an observable */
#define ${name}_ITERATION_LIMIT 3 /* MPC only: ${name}_MAX_ITERATIONS were not enough */

$workspace

/* The order of x and of u, in UTF-8.
   x: $state_names
   u: $input_names */
extern const char *const ${name}_state_names[${name}_STATES];
extern const char *const ${name}_input_names[${name}_INPUTS];

/* The input that holds the target, within the limits. */
extern const double ${name}_safe_input[${name}_INPUTS];

/* Writes the input for the state x. It is always finite and within the limits. Workspaces share nothing. */
int ${name}_step(${name}_workspace *w, const double *x, double *u);

#ifdef __cplusplus
}
#endif

#endif
