$definitions
${linkage}void $name(int count, const real *x, real *y, int stride, real *dy, real *scratch)
{
    lane *v = (lane *)scratch;
    (void)dy;
    for (int row = 0; row < count; row += LANES) {
        load(v, x + row * $inputs, $inputs, count - row);
$body
    }
}
