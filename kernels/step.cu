// One greedy step for every (run, candidate) pair: feasibility, gain, density and arg-max.
// Grids are one-dimensional and strided, so no count of items or runs can exceed their limits.
#pragma once
#include "teams.cuh"

// A block takes one tile for RUNS runs: 1 when lazy, and otherwise as many as share a loaded row.
template <class Rule, class Layout, class Real, int RUNS>
KERNEL step_rows(JOB_PARAMETERS) {
    MAKE_JOB;
    __shared__ int listed[THREADS];  // 2 * (place - tile.first) + (1 if EXPIRED)
    __shared__ int n_listed;
    const i64 n_groups = (n_runs + RUNS - 1) / RUNS;

    // Blocks of one tile are neighbours, so they find each other's rows in the L2 cache.
    for (i64 work = blockIdx.x; work < n_tiles * n_groups; work += gridDim.x) {
        const i64 tile_index = work / n_groups, first_run = work % n_groups * RUNS;
        const int group = int(least(RUNS, n_runs - first_run));
        if (RUNS == 1 && runs && runs[first_run].done) continue;
        if (RUNS == 1 && lazy && job.settled(first_run, tile_index)) continue;
        const Tile tile = tiles[tile_index];

        if (threadIdx.x == 0) n_listed = 0;
        __syncthreads();
        if (threadIdx.x < tile.count) {
            int role = IDLE;
            for (int run = 0; run < group; ++run)
                role |= job.role(first_run + run, tile.first + threadIdx.x);
            if (role != IDLE) listed[atomicAdd(&n_listed, 1)] = 2 * threadIdx.x + (role == EXPIRED);
        }
        __syncthreads();

        // The rows of a tile are all wide or all narrow.
        const bool wide = job.row_length(items[tile.first]) > WIDE;
        const bool writes = wide ? threadIdx.x == 0 : lane() == 0;
        const int count = n_listed;
        for (int slot = wide ? 0 : warp(); slot < count; slot += wide ? 1 : WARPS) {
            const i64 place = tile.first + listed[slot] / 2;
            const Real *source = listed[slot] % 2 ? last_states : states;
            const Real *run_states[RUNS];
            double gains[RUNS];
#pragma unroll
            for (int run = 0; run < RUNS; ++run)
                run_states[run] = source + least(first_run + run, n_runs - 1) * width;
            piece_gains<RUNS>(job, items[place], tile.piece, run_states, gains);
#pragma unroll
            for (int run = 0; run < RUNS; ++run) {
                if (!writes || run >= group) continue;
                if (tile.pieces > 1)
                    job.vote(first_run + run, tile_index).piece = gains[run];
                else if (RUNS == 1 || job.role(first_run + run, place) == CURRENT)
                    job.bound(first_run + run, place) = gains[run];
            }
        }
        __syncthreads();

        if (!runs) continue;
        if (threadIdx.x == 0 && tile.piece == 0) {
            job.count(EVALUATED, i64(count) * group);
            job.count(SCANNED, tile.count * group);
        }
        if (warp() < group && tile.pieces == 1)
            cast_vote(job, runs[first_run + warp()], first_run + warp(), tile_index);
    }
}

// For objectives whose steps the host drives: the gain of items[p] under the state `owners[p]`.
// A block takes `group` pairs: WARPS if all rows are narrow, and otherwise 1.
template <class Rule, class Layout, class Real>
KERNEL pair_gains(JOB_PARAMETERS, const i64 *owners, i64 group) {
    MAKE_JOB;
    for (i64 first = blockIdx.x * group; first < size; first += gridDim.x * group) {
        const i64 pair = first + (group == 1 ? 0 : warp());
        if (pair >= size) continue;
        const bool wide = job.row_length(items[pair]) > WIDE;
        if (group == 1 && !wide && warp() > 0) continue;
        const double gain = row_gain(job, items[pair], states + owners[pair] * width);
        if (wide ? threadIdx.x == 0 : lane() == 0) bounds[pair] = gain;
    }
}

constexpr int TILE_ITEMS = 64, TILE_RUNS = 32;
constexpr int SIDE = 16;  // The threads form a SIDE x SIDE square.
constexpr int SLAB = 32;  // Targets staged at once: a warp reads one row's as one transaction.
constexpr int SLABS_PER_FLUSH = 8;  // Then the sums move to float64.

// The dense full sweep, tiled like a matrix product. Each thread holds 4 items x 2 runs.
template <class Rule, class Layout, class Real>
KERNEL step_tiles(JOB_PARAMETERS) {
    MAKE_JOB;
    constexpr int ITEMS = TILE_ITEMS / SIDE, RUNS = TILE_RUNS / SIDE;
    // The padding puts the cells of one target in different banks.
    __shared__ Real slab_entries[TILE_ITEMS][SLAB + 1];
    __shared__ Real slab_states[TILE_RUNS][SLAB + 1];
    __shared__ Real slab_weights[SLAB];
    const int my_item = threadIdx.x % SIDE, my_run = threadIdx.x / SIDE;
    const i64 n_groups = (n_runs + TILE_RUNS - 1) / TILE_RUNS;

    for (i64 work = blockIdx.x; work < n_tiles * n_groups; work += gridDim.x) {
        const i64 tile_index = work / n_groups, first_run = work % n_groups * TILE_RUNS;
        const i64 first = tiles[tile_index].first;
        const int count = int(tiles[tile_index].count),
                  group = int(least(TILE_RUNS, n_runs - first_run));
        bool going = !runs;
        for (int run = 0; run < group && !going; ++run) going = !runs[first_run + run].done;
        if (!going) continue;

        double totals[ITEMS][RUNS] = {};
        for (i64 chunk = 0; chunk < width; chunk += SLAB * SLABS_PER_FLUSH) {
            Real sums[ITEMS][RUNS] = {};
            for (i64 low = chunk; low < least(width, chunk + SLAB * SLABS_PER_FLUSH); low += SLAB) {
                const i64 target = low + lane();
                const bool inside = target < width;
                for (int item = warp(); item < TILE_ITEMS; item += WARPS)
                    slab_entries[item][lane()] =
                        inside && item < count
                            ? job.entry(job.row_start(items[first + item]), target)
                            : 0;
                for (int run = warp(); run < TILE_RUNS; run += WARPS)
                    slab_states[run][lane()] =
                        inside && run < group ? states[(first_run + run) * width + target] : 0;
                if (warp() == 0) slab_weights[lane()] = inside ? job.weight(target) : 0;
                __syncthreads();
#pragma unroll 4
                for (int at = 0; at < SLAB; ++at)
#pragma unroll
                    for (int i = 0; i < ITEMS; ++i)
#pragma unroll
                        for (int r = 0; r < RUNS; ++r)
                            sums[i][r] +=
                                slab_weights[at] * Rule::gain(slab_entries[my_item + i * SIDE][at],
                                                              slab_states[my_run + r * SIDE][at]);
                __syncthreads();
            }
#pragma unroll
            for (int i = 0; i < ITEMS; ++i)
#pragma unroll
                for (int r = 0; r < RUNS; ++r) totals[i][r] += sums[i][r];
        }

#pragma unroll
        for (int i = 0; i < ITEMS; ++i)
#pragma unroll
            for (int r = 0; r < RUNS; ++r) {
                const int item = my_item + i * SIDE, run = my_run + r * SIDE;
                if (item < count && run < group &&
                    job.role(first_run + run, first + item) == CURRENT)
                    job.bound(first_run + run, first + item) = totals[i][r];
            }
        if (!runs) continue;
        __syncthreads();
        if (threadIdx.x == 0) job.count(EVALUATED, count * group);
        for (int run = warp(); run < group; run += WARPS)
            cast_vote(job, runs[first_run + run], first_run + run, tile_index);
    }
}
