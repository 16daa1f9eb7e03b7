// The small kernels around a step. `begin` sets the runs up. Each step is then `refresh` (only if
// it is lazy and some rows are wide), a kernel of step.cu, and `commit`.
#pragma once
#include "teams.cuh"

// Prepares a lazy step. Each warp nominates the best stale candidate of its share of the tiles, and
// computes its gain anew if its row is narrow. The step then reads only the rows whose stored gains
// beat the best nominee.
template <class Rule, class Layout, class Real>
DEVICE void nominate(const GreedyArgs<Rule, Layout, Real> &args, const RunRecord &record, i64 run) {
    // The warp's share is the tiles whose index is its own, modulo WARPS.
    Candidate nominee = no_candidate();
    for (i64 tile = warp() + WARPS * lane(); tile < args.n_tiles; tile += THREADS) {
        const i64 place = args.tile_result(run, tile).densest.place;
        if (place >= 0 && args.fits(record, place)) {
            nominee = better(nominee, args.by_density(args.stored_gain(run, place), place));
        }
    }
    nominee = warp_best(nominee);

    if (nominee.exists() && !args.is_wide(args.items[nominee.place])) {
        const double gain = row_gain(args, args.items[nominee.place], args.state(run));
        if (lane() == 0) {
            args.stored_gain(run, nominee.place) = gain;
            args.count(ROWS_READ, 1);
        }
        nominee = args.by_density(gain, nominee.place);
    }
    if (lane() == 0) args.nominees[run * WARPS + warp()] = nominee;
}

// Computes the gains of the nominees whose rows are wide, with a block for each.
template <class Rule, class Layout, class Real>
KERNEL refresh(GREEDY_PARAMETERS) {
    GATHER_ARGS;
    for (i64 slot = blockIdx.x; slot < args.n_runs * WARPS; slot += gridDim.x) {
        const i64 run = slot / WARPS;
        const i64 place = args.nominees[slot].place;
        if (args.records[run].done || place < 0 || !args.is_wide(args.items[place])) continue;
        const double gain = row_gain(args, args.items[place], args.state(run));
        if (threadIdx.x == 0) {
            args.stored_gain(run, place) = gain;
            args.nominees[slot] = args.by_density(gain, place);
            args.count(ROWS_READ, 1);
        }
    }
}

// The block copies an array.
template <class T>
DEVICE void block_copy(T *to, const T *from, i64 length) {
    for (i64 at = threadIdx.x; at < length; at += THREADS) to[at] = from[at];
}

// The block adds a start set to a state, and returns what that gains. Negative items are padding.
template <class Rule, class Layout, class Real>
DEVICE double add_start_set(const GreedyArgs<Rule, Layout, Real> &args, const i64 *start_set,
                            i64 size, Real *state) {
    double value = 0;
    for (i64 at = 0; at < size; ++at) {
        const i64 item = start_set[at];
        if (item < 0) continue;
        value += row_gain(args, item, state);
        if (threadIdx.x == 0) args.count(ROWS_READ, 1);
        __syncthreads();
        add_row(args, item, state);
        __syncthreads();
    }
    return value;
}

// Sets up each run from its start set, with a block for each. The host has filled in the budget
// left and the slack. `start_sets` holds items and `barred` places, in one padded row for each run.
template <class Rule, class Layout, class Real>
KERNEL begin(GREEDY_PARAMETERS, const Real *start_state, const double *first_gains,
             const i64 *start_sets, i64 start_size, const i64 *barred, i64 barred_size) {
    GATHER_ARGS;
    for (i64 run = blockIdx.x; run < args.n_runs; run += gridDim.x) {
        Real *state = args.state(run);
        block_copy(state, start_state, args.n_targets);
        block_copy(&args.stored_gain(run, 0), first_gains, args.n_places);
        __syncthreads();
        for (i64 at = threadIdx.x; at < barred_size; at += THREADS) {
            const i64 place = barred[run * barred_size + at];
            if (place >= 0) args.stored_gain(run, place) = 0;
        }

        const double value = add_start_set(args, start_sets + run * start_size, start_size, state);
        if (threadIdx.x == 0) args.records[run].value = value;
        if (!args.lazy) continue;

        // A lazy step starts from the results of an earlier one, so the first gains stand in.
        if (args.greedy_plus()) block_copy(args.last_state(run), state, args.n_targets);
        __syncthreads();
        for (i64 tile = warp(); tile < args.n_tiles; tile += WARPS) {
            rank_tile(args, args.records[run], run, tile);
        }
        __syncthreads();
        nominate(args, args.records[run], run);
    }
}

// One thread adds up the pieces of a split row, from the row's first tile on, and ranks the row.
template <class Args>
DEVICE void join_pieces(const Args &args, const RunRecord &record, i64 run, i64 first_tile,
                        const Tile &tile) {
    if (args.evaluation(run, tile.first) != SKIP) {
        double gain = 0;
        for (i64 piece = 0; piece < tile.n_pieces; ++piece) {
            gain += args.tile_result(run, first_tile + piece).piece_gain;
        }
        args.stored_gain(run, tile.first) = gain;
    }
    TileResult &result = args.tile_result(run, first_tile);
    rank_place(args, record, run, tile.first, result.densest, result.expired);
}

// The block reduces the tiles' results to the run's densest and its best expired candidate.
template <class Args>
DEVICE void reduce_tiles(const Args &args, const RunRecord &record, i64 run, Candidate &densest,
                         Candidate &expired) {
    densest = args.best_nominee(run);
    expired = no_candidate();
    for (i64 tile_index = threadIdx.x; tile_index < args.n_tiles; tile_index += THREADS) {
        const Tile tile = args.tiles[tile_index];
        TileResult &result = args.tile_result(run, tile_index);
        if (tile.n_pieces > 1) {  // No block of the step saw this row whole.
            result.densest = no_candidate();
            result.expired = no_candidate();
            if (tile.piece > 0) continue;
            join_pieces(args, record, run, tile_index, tile);
        }
        densest = better(densest, result.densest);
        expired = better(expired, result.expired);
        result.expired = no_candidate();  // The next step may skip this tile.
    }
    densest = block_best(densest);
    expired = block_best(expired);
}

// Greedy+: notes the set before the latest pick plus the expired item, if that is the best so far.
template <class Args>
DEVICE void try_expired(const Args &args, RunRecord &record, Candidate expired) {
    if (!expired.exists()) return;
    const double last_gain = __longlong_as_double(expired.key);
    if (!args.improves(record, last_gain)) return;
    record.extra_value = record.last_value + last_gain;
    record.extra_step = record.steps - 1;
    record.extra_place = expired.place;
}

// Whether the run is sure to end below the least value that is wanted. No later pick is denser
// than this one, which bounds what the rest of the budget buys.
template <class Args>
DEVICE bool falls_short(const Args &args, const RunRecord &record, Candidate densest) {
    const double highest_density = __longlong_as_double(densest.key) * args.key_spread;
    return record.value + highest_density * double(record.budget_left) < args.least_value;
}

// The block adds the item at `place` to the run. Each thread has its own copy of the record, and
// only the first thread's gets the new value.
template <class Args>
DEVICE void take(const Args &args, RunRecord &record, i64 run, i64 place) {
    i64 *picks = args.picks + run * args.most_steps;
    if (args.lazy && args.greedy_plus() && record.steps > 0) {
        add_row(args, picks[record.steps - 1], args.last_state(run));  // It stays one pick behind.
    }
    add_row(args, args.items[place], args.state(run));

    record.last_budget_left = record.budget_left;
    record.last_slack = record.slack;
    record.last_value = record.value;
    record.budget_left -= args.integer_costs[place];
    record.slack -= args.reduced_costs[place];
    if (threadIdx.x == 0) {
        record.value += args.stored_gain(run, place);
        args.stored_gain(run, place) = 0;
        picks[record.steps] = args.items[place];
    }
    ++record.steps;
}

// Finds the tile that holds a place, by bisection.
template <class Args>
DEVICE i64 tile_of(const Args &args, i64 place) {
    i64 low = 0;
    i64 high = args.n_tiles - 1;
    while (low < high) {
        const i64 middle = (low + high + 1) / 2;
        if (args.tiles[middle].first <= place) {
            low = middle;
        } else {
            high = middle - 1;
        }
    }
    return low;
}

// Ends a step, with a block for each run: finds the pick, takes it, and prepares the next step.
template <class Rule, class Layout, class Real>
KERNEL commit(GREEDY_PARAMETERS) {
    GATHER_ARGS;
    for (i64 run = blockIdx.x; run < args.n_runs; run += gridDim.x) {
        RunRecord record = args.records[run];
        if (record.done) continue;

        Candidate densest;
        Candidate expired;
        reduce_tiles(args, record, run, densest, expired);
        try_expired(args, record, expired);
        if (!densest.exists() || falls_short(args, record, densest)) {
            record.done = 1;
            if (threadIdx.x == 0) args.records[run] = record;
            continue;
        }

        take(args, record, run, densest.place);
        if (args.lazy) {
            __syncthreads();
            // The pick's tile has lost its best. The warp that nominates from it ranks it again.
            const i64 tile = tile_of(args, densest.place);
            if (warp() == tile % WARPS) rank_tile(args, record, run, tile, BEFORE_STEP);
            __syncwarp();
            nominate(args, record, run);
        }
        if (threadIdx.x == 0) args.records[run] = record;
    }
}

// For objectives whose steps the host drives: adds `items[p]` to the run `pair_runs[p]`.
template <class Rule, class Layout, class Real>
KERNEL add(GREEDY_PARAMETERS, const i64 *pair_runs) {
    GATHER_ARGS;
    for (i64 pair = blockIdx.x; pair < args.n_places; pair += gridDim.x) {
        add_row(args, args.items[pair], args.state(pair_runs[pair]));
    }
}
