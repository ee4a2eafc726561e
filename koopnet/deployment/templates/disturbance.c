
void ${name}_set_disturbance(${name}_workspace *w, const real *disturbance, int rows)
{
    put_rows(w->m + AT_DISTURBANCE, $preview, disturbance, rows, ${name}_DISTURBANCES);
    w->m[AT_HAS_DISTURBANCE] = 1;
}
