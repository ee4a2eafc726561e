/* Runs a list of instructions, each a code and then its slots. Constants are read from c in turn. */
static void ${name}_run(lane *v, const slot *p, const real *c)
{
    for (;;) {
        switch (*p++) {
        case 0:
            return;
        case 1: { /* a constant, plus multiples of values, plus products of values, minus more products */
            const slot result = p[0], *scaled = p + 4 + p[1], *added = scaled + 2 * p[2], *end = added + 2 * p[3];
            lane total = SPREAD(*c++);
            for (p += 4; p < scaled; p++) total += *c++ * v[*p];
            for (; p < added; p += 2) total += v[p[0]] * v[p[1]];
            for (; p < end; p += 2) total -= v[p[0]] * v[p[1]];
            v[result] = total;
            break;
        }
$cases
        }
    }
}
