// log_normal_volume of gaussian.py, in unit balls. A lane takes one of the (ranks, centres) balls.
#include "warp.cuh"

KERNEL normal_balls(Long warps, const double* radii, const double* squares, double* logs, Long balls,
                    Long centres, Long d) {
    const Long at = warp() * WARP + lane();
    if (warp() >= warps || at >= balls) return;
    const double radius = radii[at], a = radius * radius / 2, product = a * squares[at % centres] / 2;
    // `newest` is the part of a term that has the highest power of the centre's square.
    double term = 1, newest = 1, total = 1, taken_out = 0;
    for (double n = 1; term > TOLERANCE * total; ++n) {
        const double inverse = 1 / (n * (n + 0.5 * d));
        newest *= product * inverse;
        term = fma(term, a * n * inverse, newest);
        total += term;
        if (total > 1e200) taken_out += log(total), term /= total, newest /= total, total = 1;
    }
    logs[at] = d * log(radius) + log(total) + taken_out - a;
}
