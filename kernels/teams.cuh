// Work that a team does together. A team is a warp or a block, and all of its threads must make
// the call. A row's gain is summed in an order that depends on its length alone, so equal rows tie
// exactly.
#pragma once
#include "arguments.cuh"

constexpr unsigned ALL_LANES = 0xffffffffu;

DEVICE int lane() { return threadIdx.x % WARP; }
DEVICE int warp() { return threadIdx.x / WARP; }
DEVICE i64 least(i64 a, i64 b) { return a < b ? a : b; }

// Whether this is the first thread of a row's team: the block if the row is wide, or else a warp.
DEVICE bool leads_team(bool wide) { return wide ? threadIdx.x == 0 : lane() == 0; }

// Four reductions. Every thread of the team gets the result.
template <class Real>
DEVICE Real warp_sum(Real value) {
    for (int apart = WARP / 2; apart > 0; apart /= 2) {
        value += __shfl_xor_sync(ALL_LANES, value, apart);
    }
    return value;
}

DEVICE Candidate warp_best(Candidate best) {
    for (int apart = WARP / 2; apart > 0; apart /= 2) {
        Candidate other;
        other.key = __shfl_xor_sync(ALL_LANES, best.key, apart);
        other.place = __shfl_xor_sync(ALL_LANES, best.place, apart);
        best = better(best, other);
    }
    return best;
}

DEVICE double block_sum(double value) {
    __shared__ double warp_sums[WARPS];
    value = warp_sum(value);
    if (lane() == 0) warp_sums[warp()] = value;
    __syncthreads();
    double sum = 0;
    for (int other = 0; other < WARPS; ++other) sum += warp_sums[other];
    __syncthreads();  // The next call writes the same array.
    return sum;
}

DEVICE Candidate block_best(Candidate best) {
    __shared__ Candidate warp_bests[WARPS];
    best = warp_best(best);
    if (lane() == 0) warp_bests[warp()] = best;
    __syncthreads();
    for (int other = 0; other < WARPS; ++other) best = better(best, warp_bests[other]);
    __syncthreads();  // The next call writes the same array.
    return best;
}

// The row's team computes the gains of one piece of it at RUNS states. Neighbouring threads read
// neighbouring entries. None adds more than PIECE / THREADS cells before its sum moves to float64,
// and the bounds' allowance for rounding relies on that.
template <int RUNS, class Rule, class Layout, class Real>
DEVICE void piece_gains(const GreedyArgs<Rule, Layout, Real> &args, i64 item, i64 piece,
                        const Real *const (&states)[RUNS], double (&gains)[RUNS]) {
    const i64 start = args.row_start(item);
    const i64 length = args.row_length(item);
    const bool wide = length > WIDE;
    const i64 piece_start = piece * PIECE;
    const int piece_length = int(least(length - piece_start, PIECE));
    const int rank_in_team = wide ? int(threadIdx.x) : lane();
    const int team_size = wide ? THREADS : WARP;

    Real sums[RUNS] = {};
    for (int at = rank_in_team; at < piece_length; at += team_size) {
        const i64 target = args.target(start, piece_start + at);
        const Real entry = args.entry(start, piece_start + at);
        const Real weight = args.weight(target);
#pragma unroll
        for (int run = 0; run < RUNS; ++run) {
            sums[run] += weight * Rule::gain(entry, states[run][target]);
        }
    }
#pragma unroll
    for (int run = 0; run < RUNS; ++run) {
        gains[run] = wide ? block_sum(sums[run]) : warp_sum(double(sums[run]));
    }
}

// The row's team computes the gains of all of it.
template <int RUNS, class Rule, class Layout, class Real>
DEVICE void row_gains(const GreedyArgs<Rule, Layout, Real> &args, i64 item,
                      const Real *const (&states)[RUNS], double (&totals)[RUNS]) {
#pragma unroll
    for (int run = 0; run < RUNS; ++run) totals[run] = 0;
    for (i64 piece = 0; piece < args.row_pieces(item); ++piece) {
        double gains[RUNS];
        piece_gains<RUNS>(args, item, piece, states, gains);
#pragma unroll
        for (int run = 0; run < RUNS; ++run) totals[run] += gains[run];
    }
}

// The same for one state.
template <class Rule, class Layout, class Real>
DEVICE double row_gain(const GreedyArgs<Rule, Layout, Real> &args, i64 item, const Real *state) {
    const Real *const states[1] = {state};
    double totals[1];
    row_gains<1>(args, item, states, totals);
    return totals[0];
}

// The block adds a row to a state. A row names no target twice, so no two threads write one cell.
template <class Rule, class Layout, class Real>
DEVICE void add_row(const GreedyArgs<Rule, Layout, Real> &args, i64 item, Real *state) {
    const i64 start = args.row_start(item);
    const i64 length = args.row_length(item);
    for (i64 at = threadIdx.x; at < length; at += THREADS) {
        Real &cell = state[args.target(start, at)];
        cell = Rule::update(args.entry(start, at), cell);
    }
}

// One thread ranks a place by its stored gain: against `densest` if it fits, and against `expired`
// if it has just expired.
template <class Args>
DEVICE void rank_place(const Args &args, const RunRecord &record, i64 run, i64 place,
                       Candidate &densest, Candidate &expired) {
    const double gain = args.stored_gain(run, place);
    if (args.fits(record, place)) {
        densest = better(densest, args.by_density(gain, place));
    } else if (gain > 0 && args.has_expired(record, place)) {
        expired = better(expired, {__double_as_longlong(gain), place});
    }
}

// Whether a step has been over the stored gains since the latest pick.
enum Moment { AFTER_STEP, BEFORE_STEP };

// A warp writes a tile's result: the arg-max of its stored gains. After a step, any of them that is
// still stale was found unable to win.
template <class Args>
DEVICE void rank_tile(const Args &args, const RunRecord &record, i64 run, i64 tile_index,
                      Moment moment = AFTER_STEP) {
    const Tile tile = args.tiles[tile_index];
    // An item that has just expired counts for `highest_cost` until a step has looked at it.
    const i64 budget = moment == BEFORE_STEP ? record.last_budget_left : record.budget_left;
    Candidate densest = no_candidate();
    Candidate expired = no_candidate();
    Candidate costliest = no_candidate();
    for (i64 at = lane(); at < tile.n_places; at += WARP) {
        const i64 place = tile.first + at;
        rank_place(args, record, run, place, densest, expired);
        const i64 cost = args.integer_costs[place];
        if (within_budget(cost, budget)) costliest = better(costliest, {cost, place});
    }
    densest = warp_best(densest);
    if (args.greedy_plus()) {
        expired = warp_best(expired);
        costliest = warp_best(costliest);
    }
    if (lane() == 0) {
        TileResult &result = args.tile_result(run, tile_index);
        result.densest = densest;
        result.expired = moment == BEFORE_STEP ? no_candidate() : expired;
        result.highest_cost = costliest.key;
    }
}
