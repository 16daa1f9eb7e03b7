// Keep the entries that lie above their targets' floors, in row-major order. A warp takes one
// segment of a row. It runs once to count, and once more, with the counts summed, to write.
#pragma once
#include "teams.cuh"

constexpr int SEGMENT = 2048;

// With `rows` null, they are the first `n_rows`. With `kept_targets` null, it only fills `ends`.
template <class Real>
KERNEL sift(const Real *entries, const i64 *rows, i64 n_rows, i64 width, const Real *floors,
            i64 *ends, int *kept_targets, Real *kept_entries) {
    const i64 segments = (width + SEGMENT - 1) / SEGMENT;
    for (i64 work = i64(blockIdx.x) * WARPS + warp(); work < n_rows * segments;
         work += i64(gridDim.x) * WARPS) {
        const Real *row = entries + (rows ? rows[work / segments] : work / segments) * width;
        const i64 low = work % segments * SEGMENT, high = least(low + SEGMENT, width);
        i64 end = kept_targets && work ? ends[work - 1] : 0;
        for (i64 target = low + lane(); target - lane() < high; target += WARP) {
            const Real entry = target < high ? row[target] : 0;
            const bool above = target < high && entry > floors[target];
            const unsigned others = __ballot_sync(ALL_LANES, above);
            if (kept_targets && above) {
                const i64 place = end + __popc(others & ((1u << lane()) - 1));
                kept_targets[place] = int(target), kept_entries[place] = entry;
            }
            end += __popc(others);
        }
        if (!kept_targets && lane() == 0) ends[work] = end;
    }
}
