/* An iteration costs about $size x $size multiplications. Define this when compiling to set a tighter bound. */
#ifndef ${name}_MAX_ITERATIONS
#define ${name}_MAX_ITERATIONS $most_iterations
#endif

/* Zero it for a cold start. Only `iterations` is for the caller to read. */
typedef struct {
    int iterations; /* those that the last step took */
    int warm;
    int pivoted;
    int side[$width];
    double plan[$width];
    double curvature[$width];
    double tableau[$size][$width];
} ${name}_workspace;
