
/* The same step with no conversion from and to double. ${name}_step passes arrays of float on to it. */
int ${name}_step_float(${name}_workspace *w, const float *x, float *u);
#define ${name}_step(w, x, u) \
    (sizeof *(u) * sizeof(char[sizeof *(x) == sizeof *(u) ? 1 : -1]) == sizeof(float) \
         ? ${name}_step_float(w, (const float *)(const void *)(x), (float *)(void *)(u)) \
         : (${name}_step)(w, (const double *)(const void *)(x), (double *)(void *)(u)))
