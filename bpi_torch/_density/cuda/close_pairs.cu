// The rounds of whitening.py, for differences of pairs in COLUMNS columns. One warp takes a problem.
#include "warp.cuh"

constexpr int D = COLUMNS;
#define EACH(i, count) _Pragma("unroll") for (int i = 0; i < (count); ++i)

struct Room {
    double step[D][D], map[D][D];  // lower triangles: of the last round, and of all so far
    int keys[JUDGED];              // the leading bits of the first pairs' squared lengths
};

template <class T>
DEVICE T summed(T value) {
    for (int partner = 1; partner < WARP; partner *= 2) value += __shfl_xor_sync(ALL_LANES, value, partner);
    return value;
}

// Applies the step to the pairs. Each lane meets only its own, here and in `scatter`.
DEVICE void turn(Room& room, double* gaps, Long pairs) {
    for (Long pair = lane(); pair < pairs; pair += WARP) {
        double gap[D], square = 0;
        EACH(i, D) gap[i] = gaps[i * pairs + pair];
        EACH(i, D) {
            double turned = 0;
            EACH(j, i + 1) turned = fma(room.step[i][j], gap[j], turned);
            gaps[i * pairs + pair] = turned;
            square = fma(turned, turned, square);
        }
        if (pair < JUDGED) room.keys[pair] = __double_as_longlong(square) >> 32;
    }
}

// The squared length of this rank among the judged pairs. Its leading bits are found one by one.
DEVICE double close_square(const Room& room, Long pairs, Long rank) {
    const int judged = least(pairs, JUDGED);
    int found = 0;
    for (int bit = 1 << 30; bit; bit /= 2) {
        int below = 0;
        for (int pair = lane(); pair < judged; pair += WARP) below += room.keys[pair] < (found | bit);
        if (summed(below) < rank) found |= bit;
    }
    return __longlong_as_double(Long(found) << 32 | 1ll << 31);
}

// Leaves the pairs' scatter matrix in the step. Weights fall steeply beyond a squared length of 1 / inverse.
DEVICE void scatter(Room& room, const double* gaps, Long pairs, double inverse) {
    double sums[D][D] = {};
    for (Long pair = lane(); pair < pairs; pair += WARP) {
        double gap[D], square = 0;
        EACH(i, D) gap[i] = gaps[i * pairs + pair], square = fma(gap[i], gap[i], square);
        const double ratio = square * inverse, weight = 1 / fma(ratio, ratio, 1.0);
        EACH(i, D) gap[i] *= weight;
        EACH(i, D) EACH(j, i + 1) sums[i][j] = fma(gap[i], gap[j], sums[i][j]);
    }
    __syncwarp();
    EACH(i, D) EACH(j, i + 1) {
        const double mean = summed(sums[i][j]) / pairs;
        if (lane() == 0) room.step[i][j] = i == j ? mean * (1 + RIDGE) : mean;
    }
}

// Replaces the scatter matrix by the inverse of its Cholesky factor, and multiplies the map by that.
DEVICE void invert_root(double (&step)[D][D], double (&map)[D][D]) {
    for (int i = 0; i < D; ++i) {
        for (int j = 0; j <= i; ++j) {
            double rest = step[i][j];
            for (int m = 0; m < j; ++m) rest -= step[i][m] * step[j][m];
            step[i][j] = j < i ? rest / step[j][j] : sqrt(rest);
        }
    }
    for (int i = 0; i < D; ++i) {
        for (int j = 0; j <= i; ++j) {
            double rest = i == j;
            for (int m = j; m < i; ++m) rest -= step[i][m] * step[m][j];
            step[i][j] = rest / step[i][i];
        }
    }
    for (int i = D - 1; i >= 0; --i) {
        for (int j = 0; j <= i; ++j) {
            double entry = 0;
            for (int m = j; m <= i; ++m) entry += step[i][m] * map[m][j];
            map[i][j] = entry;
        }
    }
}

// `gaps` (warps, D, pairs) are overwritten.
KERNEL close_pairs(Long warps, double* gaps, double* maps, Long pairs, Long rounds, Long rank) {
    if (warp() >= warps) return;
    Room& room = *reinterpret_cast<Room*>(warp_memory(sizeof(Room)));
    gaps += warp() * D * pairs;
    for (int at = lane(); at < D * D; at += WARP) room.map[at / D][at % D] = at / D == at % D;
    for (int round = 0; round <= rounds; ++round) {
        if (round) turn(room, gaps, pairs);
        scatter(room, gaps, pairs, round ? 1 / close_square(room, pairs, rank) : 0);
        if (lane() == 0) invert_root(room.step, room.map);
        __syncwarp();
    }
    for (int at = lane(); at < D * D; at += WARP) maps[warp() * D * D + at] = room.map[at / D][at % D];
}
