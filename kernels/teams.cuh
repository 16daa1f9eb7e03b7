// Work that a warp or a block does together. All of its threads must make the call.
// A row's gain is summed in an order that depends on its length alone, so equal rows tie exactly.
#pragma once
#include "arguments.cuh"

constexpr unsigned ALL_LANES = 0xffffffffu;

DEVICE int lane() { return threadIdx.x % WARP; }
DEVICE int warp() { return threadIdx.x / WARP; }
DEVICE i64 least(i64 a, i64 b) { return a < b ? a : b; }

// Every thread of the team gets the result of these four.
DEVICE double warp_sum(double value) {
    for (int apart = WARP / 2; apart; apart /= 2) value += __shfl_xor_sync(ALL_LANES, value, apart);
    return value;
}

DEVICE Choice warp_best(Choice mine) {
    for (int apart = WARP / 2; apart; apart /= 2)
        mine = better(mine, {__shfl_xor_sync(ALL_LANES, mine.key, apart),
                             __shfl_xor_sync(ALL_LANES, mine.place, apart)});
    return mine;
}

DEVICE double block_sum(double value) {
    __shared__ double sums[WARPS];
    value = warp_sum(value);
    if (lane() == 0) sums[warp()] = value;
    __syncthreads();
    value = 0;
    for (int other = 0; other < WARPS; ++other) value += sums[other];
    __syncthreads();
    return value;
}

DEVICE Choice block_best(Choice mine) {
    __shared__ Choice bests[WARPS];
    mine = warp_best(mine);
    if (lane() == 0) bests[warp()] = mine;
    __syncthreads();
    for (int other = 0; other < WARPS; ++other) mine = better(mine, bests[other]);
    __syncthreads();
    return mine;
}

// One piece of a row under RUNS states. Neighbouring threads read neighbouring entries, and none
// adds more than PIECE / THREADS cells before the sum moves to float64.
template <int RUNS, class Rule, class Layout, class Real>
DEVICE void piece_gains(const Job<Rule, Layout, Real> &job, i64 item, i64 piece,
                        const Real *const (&states)[RUNS], double (&gains)[RUNS]) {
    const i64 start = job.row_start(item), length = job.row_length(item);
    const bool wide = length > WIDE;
    const i64 low = piece * PIECE;
    const int count = int(least(length - low, PIECE));
    Real sums[RUNS] = {};
    for (int at = wide ? int(threadIdx.x) : lane(); at < count; at += wide ? THREADS : WARP) {
        const i64 target = job.target(start, low + at);
        const Real entry = job.entry(start, low + at), weight = job.weight(target);
#pragma unroll
        for (int run = 0; run < RUNS; ++run)
            sums[run] += weight * Rule::gain(entry, states[run][target]);
    }
#pragma unroll
    for (int run = 0; run < RUNS; ++run)
        gains[run] = wide ? block_sum(sums[run]) : warp_sum(sums[run]);
}

// A whole row, by a warp if it is narrow and by the block if it is wide.
template <class Rule, class Layout, class Real>
DEVICE double row_gain(const Job<Rule, Layout, Real> &job, i64 item, const Real *state) {
    const Real *const states[1] = {state};
    double total = 0, gains[1];
    for (i64 piece = 0; piece * PIECE < job.row_length(item); ++piece) {
        piece_gains<1>(job, item, piece, states, gains);
        total += gains[0];
    }
    return total;
}

// By the block. A row names no target twice, so its threads never write the same cell.
template <class Rule, class Layout, class Real>
DEVICE void add_row(const Job<Rule, Layout, Real> &job, i64 item, Real *state) {
    const i64 start = job.row_start(item), length = job.row_length(item);
    for (i64 at = threadIdx.x; at < length; at += THREADS) {
        Real &cell = state[job.target(start, at)];
        cell = Rule::update(job.entry(start, at), cell);
    }
}

template <class Job>
DEVICE void consider(const Job &job, const Run &run, i64 index, i64 place, Choice &densest,
                     Choice &largest) {
    const double gain = job.bound(index, place);
    if (job.fits(run, place))
        densest = better(densest, job.by_density(gain, place));
    else if (gain > 0 && job.expired(run, place))
        largest = better(largest, {__double_as_longlong(gain), place});
}

// By a warp: the arg-max of a tile's stored bounds. Any that is stale was found unable to win.
template <class Job>
DEVICE void cast_vote(const Job &job, const Run &run, i64 index, i64 tile_index,
                      bool before_step = false) {
    const Tile tile = job.tiles[tile_index];
    Choice densest = no_choice(), largest = no_choice();
    Choice dearest = no_choice();
    for (i64 at = lane(); at < tile.count && tile.piece == 0; at += WARP) {
        const i64 place = tile.first + at;
        consider(job, run, index, place, densest, largest);
        // An item that has just expired counts too, until a step has looked at it.
        if (job.integer_costs[place] <= (before_step ? run.last_budget_left : run.budget_left))
            dearest = better(dearest, {job.integer_costs[place], place});
    }
    densest = warp_best(densest);
    if (job.last_states) largest = warp_best(largest), dearest = warp_best(dearest);
    if (lane() == 0) {
        job.vote(index, tile_index).densest = densest;
        job.vote(index, tile_index).largest = before_step ? no_choice() : largest;
        job.vote(index, tile_index).dearest = dearest.key;
    }
}
