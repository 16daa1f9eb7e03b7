// Similarities from feature vectors. Distances come from differences, which cuBLAS cannot form.
#pragma once
#include "teams.cuh"

enum Metric { PRODUCT, RBF, EUCLIDEAN };

constexpr int PATCH = 64;  // A block's items, and its targets. Each thread holds 4 x 4.
constexpr int DEPTH = 16;  // Features staged at once.

template <class Real, int METRIC>
KERNEL similarities(const Real *item_features, const Real *target_features, i64 n_features,
                    const i64 *items, i64 n_items, i64 n_targets, double scale, Real *out) {
    constexpr int HELD = PATCH / DEPTH;
    __shared__ Real left[PATCH][DEPTH + 1];
    __shared__ Real right[PATCH][DEPTH + 1];
    const int across = threadIdx.x % DEPTH, down = threadIdx.x / DEPTH;
    const i64 item_patches = (n_items + PATCH - 1) / PATCH,
              target_patches = (n_targets + PATCH - 1) / PATCH;

    for (i64 work = blockIdx.x; work < item_patches * target_patches; work += gridDim.x) {
        const i64 first_item = work % item_patches * PATCH,
                  first_target = work / item_patches * PATCH;
        Real sums[HELD][HELD] = {};
        for (i64 feature = across; feature - across < n_features; feature += DEPTH) {
            for (int row = down; row < PATCH; row += DEPTH) {
                const i64 item = first_item + row, target = first_target + row;
                const bool inside = feature < n_features;
                left[row][across] = inside && item < n_items
                                        ? item_features[items[item] * n_features + feature]
                                        : 0;
                right[row][across] = inside && target < n_targets
                                         ? target_features[target * n_features + feature]
                                         : 0;
            }
            __syncthreads();
#pragma unroll 4
            for (int at = 0; at < DEPTH; ++at)
#pragma unroll
                for (int i = 0; i < HELD; ++i)
#pragma unroll
                    for (int t = 0; t < HELD; ++t) {
                        const Real x = left[down + i * DEPTH][at],
                                   y = right[across + t * DEPTH][at];
                        sums[i][t] += METRIC == PRODUCT ? x * y : (x - y) * (x - y);
                    }
            __syncthreads();
        }
#pragma unroll
        for (int i = 0; i < HELD; ++i)
#pragma unroll
            for (int t = 0; t < HELD; ++t) {
                const i64 item = first_item + down + i * DEPTH,
                          target = first_target + across + t * DEPTH;
                const Real sum = sums[i][t];
                const Real value = METRIC == PRODUCT ? sum
                                   : METRIC == RBF   ? exponential(-Real(scale) * sum)
                                                     : Real(scale) - root(sum);
                // No state is below 0 where an entry must not be, so nothing needs clipping.
                if (item < n_items && target < n_targets) out[item * n_targets + target] = value;
            }
    }
}
