static int decide(${name}_workspace *w, const double *y, double *u)
{
    (void)w;
    memcpy(u, y, VALUES * sizeof *u);
    return ${name}_SOLVED;
}
