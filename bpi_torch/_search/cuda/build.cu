// Builds the k-d trees of a batch of problems, each of `size` points in `d` columns.
//
// A tree is an order of the points: `rows` holds the row at each position, and a node is an aligned run of
// positions whose length is a power of two. All leaves but the last are therefore full.
#include "warp.cuh"

constexpr int SUBTREE = WARP * LEAF;  // the points that one warp orders in shared memory

// A lane's i-th point of LEAF. Each starts at a different one, so that they meet in no bank of shared memory.
DEVICE int staggered(int i) { return (i + lane()) % LEAF; }

// The extent of a column over a lane's rows, which are at most LEAF.
DEVICE Interval extent(const Real* column, Long d, const int* rows, int count, Long stride) {
    Interval side = Interval::empty();
#pragma unroll 4
    for (int i = 0; i < LEAF; ++i) {
        if (staggered(i) < count) side = side.with(column[rows[staggered(i) * stride] * d]);
    }
    return side;
}

// The column in which the points of a group of `lanes` lanes spread most. Each lane brings `count` rows.
DEVICE int widest_column(const Real* points, Long d, const int* rows, int count, Long stride, int lanes) {
    int widest = 0;
    Real most = -1;
    for (int c = 0; c < d; ++c) {
        Interval side = extent(points + c, d, rows, count, stride);
        for (int partner = 1; partner < lanes; partner *= 2) side = side.with_lane(partner);
        if (side.high - side.low > most) most = side.high - side.low, widest = c;
    }
    return widest;
}

// One warp for each node of `span` positions, which it judges by a sample of SUBTREE points.
KERNEL choose_columns(Long warps, const Real* points, const int* rows, int* columns, Long size, Long d,
                      Long span) {
    if (warp() >= warps) return;
    const Long nodes = ceil_div(size, span), problem = warp() / nodes, start = warp() % nodes * span;
    const Long length = least(span, size - start), stride = length / SUBTREE;
    const int* mine = rows + problem * size + start + lane() * length / WARP;
    const int column = widest_column(points + problem * size * d, d, mine, LEAF, stride, WARP);
    if (lane() == 0) columns[warp()] = column;
}

template <class Bits>
DEVICE Bits key(Bits float_bits, Bits node, Long node_bits) {
    const int top = 8 * sizeof(Bits) - 1;
    const Bits sign = Bits(1) << top, rising = float_bits & sign ? ~float_bits : float_bits | sign;
    return node << (top - node_bits) | rising >> (node_bits + 1);
}

// One warp for each packet. Sorting by these keys sorts every node by its column. The node takes the top
// `node_bits` below the sign; the coordinate's last digits make room, which can only make a tree less tight.
// One of `keys` and `short_keys` is null.
KERNEL sort_keys(Long warps, const Real* points, const int* rows, const int* columns, Long* keys,
                 int* short_keys, Long size, Long d, Long span, Long node_bits) {
    const Long packets = ceil_div(size, WARP), problem = warp() / packets;
    const Long position = warp() % packets * WARP + lane();
    if (warp() >= warps || position >= size) return;
    const Long node = problem * ceil_div(size, span) + position / span;
    const Real* column = points + problem * size * d + columns[node];
    rows += problem * size;
    // Measured from a member, a tight node far from the origin keeps its leading digits.
    const double x = double(column[rows[position] * d]) - column[rows[position / span * span] * d];
    const Long at = problem * size + position;
    if (keys) keys[at] = key<unsigned long long>(__double_as_longlong(x), node, node_bits);
    else short_keys[at] = key<unsigned>(__float_as_int(x), node, node_bits);
}

// Sorts each aligned run of `span` of the first `length` keys, with their rows: Batcher's bitonic network, in
// the form in which every comparator points the same way, so that those beyond the end can be left out.
DEVICE void sort_runs(Real* keys, int* rows, int length, int span) {
    for (int merged = 2; merged <= span; merged *= 2) {
        for (int gap = merged / 2; gap > 0; gap /= 2) {
            for (int pair = lane(); pair < SUBTREE / 2; pair += WARP) {
                const int a = 2 * pair - (pair & (gap - 1)), b = a ^ (2 * gap == merged ? merged - 1 : gap);
                if (b >= length) continue;
                const Real key = keys[a];
                if (keys[b] < key) {
                    const int row = rows[a];
                    keys[a] = keys[b], rows[a] = rows[b];
                    keys[b] = key, rows[b] = row;
                }
            }
            __syncwarp();
        }
    }
}

// One warp for each subtree, and one lane for each of its leaves. Finishes `rows`, and writes the points in
// packets and the boxes of the leaves. The last packet is filled up with copies of the last point.
KERNEL split_subtrees(Long warps, const Real* points, int* rows, Real* packets, Interval* boxes, Long size,
                      Long d, Long depth) {
    if (warp() >= warps) return;
    const Long subtrees = ceil_div(size, SUBTREE), problem = warp() / subtrees;
    const Long start = warp() % subtrees * SUBTREE;
    const int length = least(SUBTREE, size - start), first = lane() * LEAF;
    const int count = first < length ? least(LEAF, length - first) : 0;
    points += problem * size * d;
    rows += problem * size + start;

    Real* keys = reinterpret_cast<Real*>(warp_memory(SUBTREE * (sizeof(Real) + sizeof(int))));
    int* order = reinterpret_cast<int*>(keys + SUBTREE);
    for (int i = lane(); i < length; i += WARP) order[i] = rows[i];
    __syncwarp();
    for (int span = SUBTREE; span > LEAF; span /= 2) {
        if (length <= span / 2) continue;
        const int column = widest_column(points, d, order + first, count, 1, span / LEAF);
#pragma unroll 4
        for (int i = 0; i < LEAF; ++i) {
            const int at = first + staggered(i);
            if (at < length) keys[at] = points[order[at] * d + column];
        }
        __syncwarp();
        sort_runs(keys, order, length, span);
    }

    packets += packed(problem * ceil_div(size, WARP) * WARP + start, d);
    for (int i = lane(); i < ceil_div(length, WARP) * WARP; i += WARP) {
        const int row = order[least(i, length - 1)];
        if (i < length) rows[i] = row;
        for (int c = 0; c < d; ++c) packets[packed(i, d) + Long(c) * WARP] = points[row * d + c];
    }
    const Long leaf = ((2 * problem + 1) << depth) + start / LEAF + lane();
    for (int c = 0; c < d && count; ++c) boxes[leaf * d + c] = extent(points + c, d, order + first, count, 1);
}

// One warp for every 32 nodes of `level`. Writes the boxes of up to five levels above them, and marks the
// nodes that lie beyond the last point as empty.
KERNEL join_boxes(Long warps, Interval* boxes, Long size, Long d, Long depth, Long level) {
    if (warp() >= warps) return;
    const Long nodes = 1ll << level, groups = ceil_div(nodes, WARP);
    const Long place = warp() % groups * WARP + lane(), node = nodes + place;
    const bool filled = (place * LEAF << (depth - level)) < size;
    boxes += (warp() / groups * 2 << depth) * d;
    for (int c = 0; c < d; ++c) {
        Interval side = filled ? boxes[node * d + c] : Interval::empty();
        if (!filled && place < nodes) boxes[node * d + c] = side;
        for (int up = 1; up <= least(5, level); ++up) {
            side = side.with_lane(1 << (up - 1));
            if (place % (1 << up) == 0 && place < nodes) boxes[(node >> up) * d + c] = side;
        }
    }
}
