// One greedy step for every (run, candidate) pair: feasibility, gain, density and arg-max.
// Grids are one-dimensional and strided, so no count of items or runs can exceed their limits.
#pragma once
#include "teams.cuh"

// A row that a step has to read, packed into one int: its position in the tile, and in the lowest
// bit whether it is evaluated at the last state.
DEVICE int listed_row(int position, bool at_last_state) { return 2 * position + at_last_state; }
DEVICE int position_of(int listed) { return listed / 2; }
DEVICE bool is_at_last_state(int listed) { return listed % 2; }

// The step that goes row by row. A block takes one tile for a group of RUNS runs, which share each
// entry that it loads. A lazy step has RUNS = 1, since each run needs other rows. The block
//   1. lists the rows that some run needs, with one thread deciding for each place;
//   2. computes their gains, with a warp for each narrow row or all threads for each wide one;
//   3. ranks the tile, with a warp for each run.
template <class Rule, class Layout, class Real, int RUNS>
KERNEL step_rows(GREEDY_PARAMETERS) {
    GATHER_ARGS;
    __shared__ int listed[THREADS];
    __shared__ int n_listed;
    const i64 n_groups = (args.n_runs + RUNS - 1) / RUNS;

    // Blocks of one tile are neighbours, so they find each other's rows in the L2 cache.
    for (i64 work = blockIdx.x; work < args.n_tiles * n_groups; work += gridDim.x) {
        const i64 tile_index = work / n_groups;
        const i64 first_run = work % n_groups * RUNS;
        const int group_size = int(least(RUNS, args.n_runs - first_run));
        if (RUNS == 1 && !args.only_gains() && args.records[first_run].done) continue;
        if (RUNS == 1 && args.lazy && args.can_skip_tile(first_run, tile_index)) continue;
        const Tile tile = args.tiles[tile_index];

        // 1. List the rows. Their order in the list affects no result.
        if (threadIdx.x == 0) n_listed = 0;
        __syncthreads();
        if (threadIdx.x < tile.n_places) {
            int needed = SKIP;
            for (int member = 0; member < group_size; ++member) {
                needed |= args.evaluation(first_run + member, tile.first + threadIdx.x);
            }
            if (needed != SKIP) {
                const int slot = atomicAdd(&n_listed, 1);
                listed[slot] = listed_row(threadIdx.x, needed == AT_LAST_STATE);
            }
        }
        __syncthreads();

        // 2. Compute their gains. The rows of a tile are all wide or all narrow.
        const bool wide = args.is_wide(args.items[tile.first]);
        const bool writes = leads_team(wide);
        const int team = wide ? 0 : warp();
        const int n_teams = wide ? 1 : WARPS;
        const int n_rows = n_listed;
        for (int slot = team; slot < n_rows; slot += n_teams) {
            const i64 place = tile.first + position_of(listed[slot]);
            const Real *source = is_at_last_state(listed[slot]) ? args.last_states : args.states;
            const Real *group_states[RUNS];
#pragma unroll
            for (int member = 0; member < RUNS; ++member) {
                // A short group repeats its last run, so that the inner loop needs no test.
                const i64 run = least(first_run + member, args.n_runs - 1);
                group_states[member] = source + run * args.n_targets;
            }
            double gains[RUNS];
            if (tile.n_pieces > 1) {
                piece_gains<RUNS>(args, args.items[place], tile.piece, group_states, gains);
            } else {
                row_gains<RUNS>(args, args.items[place], group_states, gains);
            }
#pragma unroll
            for (int member = 0; member < RUNS; ++member) {
                if (!writes || member >= group_size) continue;
                const i64 run = first_run + member;
                if (tile.n_pieces > 1) {
                    args.tile_result(run, tile_index).piece_gain = gains[member];
                } else if (RUNS == 1 || args.evaluation(run, place) == AT_STATE) {
                    args.stored_gain(run, place) = gains[member];
                }
            }
        }
        __syncthreads();
        if (args.only_gains()) continue;

        // 3. Rank the tile. A split row is left to `commit`, which sees all of its pieces.
        if (threadIdx.x == 0 && tile.piece == 0) {
            args.count(ROWS_READ, i64(n_rows) * group_size);
            args.count(GAINS_SCANNED, tile.n_places * group_size);
        }
        if (warp() < group_size && tile.n_pieces == 1) {
            const i64 run = first_run + warp();
            rank_tile(args, args.records[run], run, tile_index);
        }
    }
}

// For objectives whose steps the host drives: the gain of `items[p]` in the run `pair_runs[p]`.
// A block takes WARPS pairs if all rows are narrow, and otherwise one.
template <class Rule, class Layout, class Real>
KERNEL pair_gains(GREEDY_PARAMETERS, const i64 *pair_runs, i64 pairs_per_block) {
    GATHER_ARGS;
    const bool one_pair = pairs_per_block == 1;
    const i64 stride = gridDim.x * pairs_per_block;
    for (i64 first = blockIdx.x * pairs_per_block; first < args.n_places; first += stride) {
        const i64 pair = first + (one_pair ? 0 : warp());
        if (pair >= args.n_places) continue;
        const i64 item = args.items[pair];
        const bool wide = args.is_wide(item);
        if (one_pair && !wide && warp() > 0) continue;  // A narrow row takes only one warp.
        const double gain = row_gain(args, item, args.state(pair_runs[pair]));
        if (leads_team(wide)) args.stored_gains[pair] = gain;
    }
}

// The shape of `step_tiles`. A block's threads form a SIDE x SIDE square, items by runs.
constexpr int TILE_ITEMS = 64;
constexpr int TILE_RUNS = 32;
constexpr int SIDE = 16;
constexpr int THREAD_ITEMS = TILE_ITEMS / SIDE;
constexpr int THREAD_RUNS = TILE_RUNS / SIDE;
constexpr int SLAB = 32;  // Targets staged at once. A warp reads a row's slab in one transaction.
// So many cells are added before the sums move to float64. FLOAT32_ROUNDING relies on this limit.
constexpr int CHUNK = 8 * SLAB;

// A row of a slab in shared memory. The padding puts the cells of one target in different banks.
template <class Real>
using SlabRow = Real[SLAB + 1];

// The places and the runs that a block of `step_tiles` works on.
struct TileArea {
    i64 first_place;
    int n_places;
    i64 first_run;
    int n_runs;
};

// The i-th place and the r-th run that this thread holds, counted within the area.
DEVICE int own_place(int i) { return threadIdx.x % SIDE + i * SIDE; }
DEVICE int own_run(int r) { return threadIdx.x / SIDE + r * SIDE; }

template <class Args>
DEVICE bool all_runs_done(const Args &args, const TileArea &area) {
    if (args.only_gains()) return false;
    for (int member = 0; member < area.n_runs; ++member) {
        if (!args.records[area.first_run + member].done) return false;
    }
    return true;
}

// The block copies a slab of targets to shared memory. Zeros pad it, since they gain nothing.
template <class Rule, class Layout, class Real>
DEVICE void stage_slab(const GreedyArgs<Rule, Layout, Real> &args, const TileArea &area,
                       i64 first_target, SlabRow<Real> *entries, SlabRow<Real> *states,
                       Real *weights) {
    const i64 target = first_target + lane();
    const bool inside = target < args.n_targets;
    for (int row = warp(); row < TILE_ITEMS; row += WARPS) {
        Real entry = 0;
        if (inside && row < area.n_places) {
            const i64 item = args.items[area.first_place + row];
            entry = args.entry(args.row_start(item), target);
        }
        entries[row][lane()] = entry;
    }
    for (int row = warp(); row < TILE_RUNS; row += WARPS) {
        Real state = 0;
        if (inside && row < area.n_runs) state = args.state(area.first_run + row)[target];
        states[row][lane()] = state;
    }
    if (warp() == 0) weights[lane()] = inside ? args.weight(target) : 0;
}

// Each thread adds the staged slab's cells to the sums of its own places and runs.
template <class Rule, class Real>
DEVICE void add_slab(const SlabRow<Real> *entries, const SlabRow<Real> *states, const Real *weights,
                     Real (&sums)[THREAD_ITEMS][THREAD_RUNS]) {
#pragma unroll 4
    for (int at = 0; at < SLAB; ++at) {
#pragma unroll
        for (int i = 0; i < THREAD_ITEMS; ++i) {
#pragma unroll
            for (int r = 0; r < THREAD_RUNS; ++r) {
                const Real entry = entries[own_place(i)][at];
                const Real state = states[own_run(r)][at];
                sums[i][r] += weights[at] * Rule::gain(entry, state);
            }
        }
    }
}

// Each thread stores the gains of its own places and runs, where the run wants them.
template <class Args>
DEVICE void store_gains(const Args &args, const TileArea &area,
                        const double (&gains)[THREAD_ITEMS][THREAD_RUNS]) {
#pragma unroll
    for (int i = 0; i < THREAD_ITEMS; ++i) {
#pragma unroll
        for (int r = 0; r < THREAD_RUNS; ++r) {
            if (own_place(i) >= area.n_places || own_run(r) >= area.n_runs) continue;
            const i64 place = area.first_place + own_place(i);
            const i64 run = area.first_run + own_run(r);
            if (args.evaluation(run, place) == AT_STATE) args.stored_gain(run, place) = gains[i][r];
        }
    }
}

// The step that computes every gain of a dense matrix in many runs, tiled like a matrix product.
// A block takes TILE_ITEMS places for TILE_RUNS runs, and goes through the targets slab by slab.
// So it reads an entry from global memory once for all of those runs.
template <class Rule, class Layout, class Real>
KERNEL step_tiles(GREEDY_PARAMETERS) {
    GATHER_ARGS;
    __shared__ SlabRow<Real> slab_entries[TILE_ITEMS];
    __shared__ SlabRow<Real> slab_states[TILE_RUNS];
    __shared__ Real slab_weights[SLAB];
    const i64 n_groups = (args.n_runs + TILE_RUNS - 1) / TILE_RUNS;

    for (i64 work = blockIdx.x; work < args.n_tiles * n_groups; work += gridDim.x) {
        const i64 tile_index = work / n_groups;
        TileArea area;
        area.first_place = args.tiles[tile_index].first;
        area.n_places = int(args.tiles[tile_index].n_places);
        area.first_run = work % n_groups * TILE_RUNS;
        area.n_runs = int(least(TILE_RUNS, args.n_runs - area.first_run));
        if (all_runs_done(args, area)) continue;

        double gains[THREAD_ITEMS][THREAD_RUNS] = {};
        for (i64 chunk = 0; chunk < args.n_targets; chunk += CHUNK) {
            const i64 chunk_end = least(args.n_targets, chunk + CHUNK);
            Real sums[THREAD_ITEMS][THREAD_RUNS] = {};
            for (i64 first_target = chunk; first_target < chunk_end; first_target += SLAB) {
                stage_slab(args, area, first_target, slab_entries, slab_states, slab_weights);
                __syncthreads();
                add_slab<Rule, Real>(slab_entries, slab_states, slab_weights, sums);
                __syncthreads();
            }
#pragma unroll
            for (int i = 0; i < THREAD_ITEMS; ++i) {
#pragma unroll
                for (int r = 0; r < THREAD_RUNS; ++r) gains[i][r] += sums[i][r];
            }
        }
        store_gains(args, area, gains);
        if (args.only_gains()) continue;

        __syncthreads();
        if (threadIdx.x == 0) args.count(ROWS_READ, area.n_places * area.n_runs);
        for (int member = warp(); member < area.n_runs; member += WARPS) {
            const i64 run = area.first_run + member;
            rank_tile(args, args.records[run], run, tile_index);
        }
    }
}
