// Keep the entries that lie above their targets' floors, in row-major order. A warp takes one
// segment of a row.
#pragma once
#include "teams.cuh"

constexpr int SEGMENT = 2048;  // Its targets. gpubsm/_backends/cuda/passes.py has the same number.

// It runs twice. With `kept_targets` null, it writes each segment's count to `ends`. The host turns
// those into running sums, and the second run writes the kept entries there.
template <class Real>
KERNEL sift(const Real *entries, const i64 *rows, i64 n_rows, i64 width, const Real *floors,
            i64 *ends, int *kept_targets, Real *kept_entries) {
    const bool counting = kept_targets == nullptr;
    const i64 row_segments = (width + SEGMENT - 1) / SEGMENT;
    const i64 n_segments = n_rows * row_segments;
    const i64 n_warps = i64(gridDim.x) * WARPS;
    const unsigned earlier_lanes = (1u << lane()) - 1;

    for (i64 segment = i64(blockIdx.x) * WARPS + warp(); segment < n_segments; segment += n_warps) {
        const i64 row = segment / row_segments;
        const Real *row_entries = entries + rows[row] * width;
        const i64 low = segment % row_segments * SEGMENT;
        const i64 high = least(low + SEGMENT, width);
        i64 end = counting || segment == 0 ? 0 : ends[segment - 1];
        // Every lane takes part in each vote, even one whose target lies beyond the row.
        for (i64 first_target = low; first_target < high; first_target += WARP) {
            const i64 target = first_target + lane();
            const Real entry = target < high ? row_entries[target] : 0;
            const bool above = target < high && entry > floors[target];
            const unsigned keeping_lanes = __ballot_sync(ALL_LANES, above);
            if (above && !counting) {
                const i64 place = end + __popc(keeping_lanes & earlier_lanes);
                kept_targets[place] = int(target);
                kept_entries[place] = entry;
            }
            end += __popc(keeping_lanes);
        }
        if (counting && lane() == 0) ends[segment] = end;
    }
}
