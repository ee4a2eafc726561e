/* out = start + values table, for a table of QP_COUNT rows and QP_PADDED columns. */
static void qp_affine(const real *start, const real *values, const real *table, real *out)
{
    qp_combine(QP_PADDED, out, start, 1, QP_COUNT, values, 1, table, QP_PADDED);
}
