/* Feedback keeps nothing from step to step. */
typedef struct {
    int iterations; /* always 0 */
    int warm;
} ${name}_workspace;
