
int ${name}_track(${name}_workspace *w, const real *x, const real *reference, int rows, real *u)
{
    begin(w, x);
    put_rows(w->m + AT_REFERENCE, ${name}_PREVIEW, reference, rows, ${name}_REFERENCE_SIZE);
    RUN(check_reference);
    if (w->m[AT_STATUS] == 0) RUN(step_reference);
    return finish(w, u);
}

int ${name}_step_to(${name}_workspace *w, const real *x, const real *target, real *u)
{
    return ${name}_track(w, x, target, 1, u);
}
