// Similarities from feature vectors. Distances come from differences, which cuBLAS cannot form.
#pragma once
#include "metrics.cuh"

constexpr int PATCH = 64;  // A block computes the entries of so many items for as many targets.
constexpr int DEPTH = 16;  // Its threads form a square with this side, and stage so many features.
constexpr int HELD = PATCH / DEPTH;  // Each thread holds the sums of HELD items by HELD targets.

// Write the entries of the rows `items` for all targets to `out`, in row-major order.
// With `items` null, the rows are the first `n_items`.
template <class Feature, class Real, int NUMBER>
KERNEL similarities(const Feature *item_features, const Feature *target_features, i64 n_features,
                    const i64 *items, i64 n_items, i64 n_targets, double scale, Real *out) {
    static_assert(!Metric<NUMBER>::takes_lengths, "it has only one sum for each entry");
    // The extra column puts the rows of one feature in different banks.
    __shared__ Real left[PATCH][DEPTH + 1];
    __shared__ Real right[PATCH][DEPTH + 1];
    const int across = threadIdx.x % DEPTH;
    const int down = threadIdx.x / DEPTH;
    const i64 item_patches = (n_items + PATCH - 1) / PATCH;
    const i64 target_patches = (n_targets + PATCH - 1) / PATCH;

    for (i64 patch = blockIdx.x; patch < item_patches * target_patches; patch += gridDim.x) {
        const i64 first_item = patch % item_patches * PATCH;
        const i64 first_target = patch / item_patches * PATCH;
        Real sums[HELD][HELD] = {};
        for (i64 first_feature = 0; first_feature < n_features; first_feature += DEPTH) {
            // Stage the next features. What lies outside the matrix is 0, which adds to no sum.
            const i64 feature = first_feature + across;
            for (int row = down; row < PATCH; row += DEPTH) {
                const i64 item = first_item + row;
                const i64 target = first_target + row;
                const bool has_item = feature < n_features && item < n_items;
                const bool has_target = feature < n_features && target < n_targets;
                const i64 source = has_item && items ? items[item] : item;
                left[row][across] = has_item ? item_features[source * n_features + feature] : 0;
                right[row][across] =
                    has_target ? target_features[target * n_features + feature] : 0;
            }
            __syncthreads();
#pragma unroll 4
            for (int staged = 0; staged < DEPTH; ++staged) {
#pragma unroll
                for (int i = 0; i < HELD; ++i) {
#pragma unroll
                    for (int t = 0; t < HELD; ++t) {
                        const Real x = left[down + i * DEPTH][staged];
                        const Real y = right[across + t * DEPTH][staged];
                        sums[i][t] += Metric<NUMBER>::term(x, y);
                    }
                }
            }
            __syncthreads();
        }
#pragma unroll
        for (int i = 0; i < HELD; ++i) {
#pragma unroll
            for (int t = 0; t < HELD; ++t) {
                const i64 item = first_item + down + i * DEPTH;
                const i64 target = first_target + across + t * DEPTH;
                // No state is below 0 where an entry must not be, so nothing needs clipping.
                const Real entry = Metric<NUMBER>::entry(sums[i][t], Real(scale));
                if (item < n_items && target < n_targets) out[item * n_targets + target] = entry;
            }
        }
    }
}
