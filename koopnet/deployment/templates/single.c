
int (${name}_step)(${name}_workspace *w, const double *x, double *u)
{
    static const double lower[] = $lower, upper[] = $upper;
    float state[${name}_STATES], input[${name}_INPUTS];
    for (int i = 0; i < ${name}_STATES; i++)
        state[i] = fabs(x[i]) > (double)FLT_MAX ? (float)INFINITY : (float)x[i];
    const int status = ${name}_step_float(w, state, input);
    for (int i = 0; i < ${name}_INPUTS; i++) { /* there may be no float between two equal limits */
        const double value = (double)input[i];
        u[i] = value < lower[i] ? lower[i] : value > upper[i] ? upper[i] : value;
    }
    return status;
}
