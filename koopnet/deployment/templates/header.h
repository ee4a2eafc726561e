$mark
/* $what, to be stepped every ${name}_DT. Link with -lm.
   It computes in $real. Its workspace takes about $ram bytes, and its weights $constants. */
#ifndef ${name}_INCLUDED
#define ${name}_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

#define ${name}_STATES $measured /* the size of x: the measured part of the state */
#define ${name}_INPUTS $inputs
#define ${name}_DT $dt

/* What a step returns. After a failure u holds the safe input, or moves to it within its rate limits. */
#define ${name}_SOLVED 0
#define ${name}_BAD_STATE 1       /* x is not finite, or a quaternion in it is far from unit length */
#define ${name}_OVERFLOW 2        /* x is too large for the arithmetic, or singular for an observable */
#define ${name}_ITERATION_LIMIT 3 /* MPC only: ${name}_MAX_ITERATIONS were not enough */
#define ${name}_INFEASIBLE 4      /* MPC only: no input meets the hard constraints; u violates them least */
#define ${name}_BAD_ARGUMENT 5    /* as BAD_STATE, for a reference, an applied input or a disturbance */

/* The bound on each solve of a QP. Define this when compiling to set a tighter one. */
#ifndef ${name}_MAX_ITERATIONS
#define ${name}_MAX_ITERATIONS $most_iterations
#endif

typedef $real ${name}_real;

/* Zero it for a cold start. Only `iterations` is for the caller to read. */
typedef struct {
    int iterations; /* those that the last step took */
    int warm;
    int mi[$mi + 1], si[$si + 1];
    ${name}_real m[$m], s[$s + 1];
} ${name}_workspace;

/* The order of x and of u, in UTF-8.
   x: $state_names
   u: $input_names */
extern const char *const ${name}_state_names[${name}_STATES];
extern const char *const ${name}_input_names[${name}_INPUTS];

/* The input that holds the target, within the limits. */
extern const double ${name}_safe_input[${name}_INPUTS];

/* Writes the input for the state x. It is always finite and within the limits. Workspaces share nothing.$dropouts */
int ${name}_step(${name}_workspace *w, const double *x, double *u);

/* Tells the next step which input really acted since the last one, if that was not u. */
void ${name}_set_applied(${name}_workspace *w, const ${name}_real *applied);
$further
#ifdef __cplusplus
}
#endif

#endif
