// The arguments that all greedy kernels share, and the decisions that they must agree on.
// gpubsm/_backends/cuda/launch.py mirrors the constants and the structs.
#pragma once
#include "rules.cuh"

typedef long long i64;

constexpr int THREADS = 256;
constexpr int WARP = 32;
constexpr int WARPS = THREADS / WARP;
constexpr int WIDE = 1024;    // A longer row gets a whole block instead of a warp.
constexpr int PIECE = 16384;  // A longer row is split between blocks.

// Without the 1, the compiler spills registers to fit more blocks on a multiprocessor.
#define KERNEL __global__ void __launch_bounds__(THREADS, 1)

template <class T>
struct Dense {
    typedef T Entry;
    static constexpr bool sparse = false, stored = true;
};

template <class T>
struct Csr {
    typedef T Entry;
    static constexpr bool sparse = true, stored = true;
};

struct Pattern {  // CSR in which every entry is 1.
    typedef double Entry;
    static constexpr bool sparse = true, stored = false;
};

// A block's work: `count` places of the pool from `first` on, or one piece of the row at `first`.
struct Tile {
    i64 first, count, piece, pieces;
};

// Positive doubles order like their bits. Taking the best is associative and commutative, so the
// order of a reduction cannot change its result.
struct Choice {
    i64 key, place;
    DEVICE bool beats(Choice other) const {
        return key > other.key || (key == other.key && place < other.place);
    }
};

DEVICE Choice no_choice() { return {-1, -1}; }
DEVICE Choice better(Choice a, Choice b) { return a.beats(b) ? a : b; }

// What a block of the step kernel tells the commit kernel about one run.
struct Vote {
    Choice densest;  // Among the items that fit.
    Choice largest;  // By gain, among those that the last pick made unaffordable.
    i64 dearest;     // The most ticks of an item that fits, which tells when the next one expires.
    double piece;    // Its part of a split row's gain.
};

struct Run {
    i64 budget_left, last_budget_left;  // `last_` is before the latest pick.
    double slack, last_slack;
    double value, last_value;
    i64 steps, done;
    double extra_value;  // Greedy+'s best S_i + v so far.
    i64 extra_step, extra_place;
};

// Greedy+ has to try S_i + v only at the last i at which v fits. That is known one step later, so
// such an EXPIRED item is evaluated against the state before the latest pick.
enum Role { IDLE, CURRENT, EXPIRED };

// With `runs` null, a step kernel only writes every gain to `bounds`.
#define JOB_PARAMETERS                                                                           \
    const typename Layout::Entry *entries, const i64 *offsets, const int *targets,               \
        const Real *weights, i64 width, const i64 *items, const double *costs, const i64 *integer_costs, \
        const double *reduced_costs, i64 size, const Tile *tiles, i64 n_tiles, Run *runs,            \
        Real *states, Real *last_states, double *bounds, Vote *votes, Choice *seeds, i64 *picks, \
        i64 *counters, i64 n_runs, i64 most_steps, i64 key_mask, double key_spread,              \
        double least_value, int lazy

#define MAKE_JOB                                                                                \
    const Job<Rule, Layout, Real> job {                                                         \
        entries, offsets, targets, weights, width, items, costs, integer_costs, reduced_costs, size, tiles, \
            n_tiles, runs, states, last_states, bounds, votes, seeds, picks, counters, n_runs,  \
            most_steps, key_mask, key_spread, least_value, lazy                                 \
    }

enum Counter { EVALUATED, SCANNED };  // Rows read, and stored gains looked at.

template <class Rule, class Layout, class Real>
struct Job {
    const typename Layout::Entry *entries;
    const i64 *offsets;
    const int *targets;
    const Real *weights;
    i64 width;
    const i64 *items;  // The pool: (size,) each.
    const double *costs;
    const i64 *integer_costs;
    const double *reduced_costs;
    i64 size;
    const Tile *tiles;
    i64 n_tiles;
    Run *runs;
    Real *states, *last_states;  // (n_runs, width). Only lazy Greedy+ has `last_states` apart.
    double *bounds;              // (n_runs, size): the last gain computed; 0 once out of the run.
    Vote *votes;                 // (n_runs, n_tiles)
    Choice *seeds;               // (n_runs, WARPS): candidates refreshed for the next step.
    i64 *picks;                  // (n_runs, most_steps)
    i64 *counters;
    i64 n_runs, most_steps, key_mask;
    double key_spread, least_value;
    int lazy;

    DEVICE i64 row_start(i64 item) const { return Layout::sparse ? offsets[item] : item * width; }
    DEVICE i64 row_length(i64 item) const {
        return Layout::sparse ? offsets[item + 1] - offsets[item] : width;
    }
    DEVICE i64 target(i64 start, i64 at) const { return Layout::sparse ? targets[start + at] : at; }
    DEVICE Real entry(i64 start, i64 at) const {
        return Layout::stored ? Real(entries[start + at]) : Real(1);
    }
    DEVICE Real weight(i64 target) const { return Rule::weighted ? weights[target] : Real(1); }
    DEVICE double &bound(i64 run, i64 place) const { return bounds[run * size + place]; }
    DEVICE Vote &vote(i64 run, i64 tile) const { return votes[run * n_tiles + tile]; }

    DEVICE Choice by_density(double gain, i64 place) const {
        return gain > 0 ? Choice{__double_as_longlong(gain / costs[place]) & key_mask, place}
                        : no_choice();
    }
    DEVICE bool fits(const Run &run, i64 place) const {
        return integer_costs[place] <= run.budget_left && reduced_costs[place] <= run.slack;
    }
    DEVICE bool expired(const Run &run, i64 place) const {
        return last_states && integer_costs[place] > run.budget_left && integer_costs[place] <= run.last_budget_left &&
               reduced_costs[place] <= run.last_slack;
    }
    DEVICE bool improves(const Run &run, double last_gain) const {
        return run.last_value + last_gain > fmax(least_value, fmax(run.value, run.extra_value));
    }

    // The best fresh key. A stored bound that does not beat it cannot win.
    DEVICE Choice bar(i64 index) const {
        Choice best = no_choice();
        for (int at = 0; lazy && at < WARPS; ++at) best = better(best, seeds[index * WARPS + at]);
        return best;
    }

    // Stored gains only fall, so a tile's last vote bounds all of its candidates.
    DEVICE bool settled(i64 index, i64 tile) const {
        const Vote &last = vote(index, tile);
        const bool expires = last_states && last.dearest > runs[index].budget_left;
        return tiles[tile].pieces == 1 && !expires && !last.densest.beats(bar(index));
    }

    // Decided from the stored bound alone, before any of the row is read.
    DEVICE Role role(i64 index, i64 place) const {
        if (!runs) return CURRENT;
        const Run &run = runs[index];
        const double gain = bound(index, place);
        if (run.done || !(gain > 0)) return IDLE;
        if (fits(run, place))
            return !lazy || by_density(gain, place).beats(bar(index)) ? CURRENT : IDLE;
        return lazy && expired(run, place) && improves(run, gain) ? EXPIRED : IDLE;
    }

    DEVICE void count(Counter counter, i64 amount) const {
        atomicAdd((unsigned long long *)counters + counter, (unsigned long long)amount);
    }
};
