// The arguments that all greedy kernels share, and the decisions that they must agree on.
// gpubsm/_backends/cuda/launch.py mirrors the constants and the structs.
//
// Many runs of greedy advance together over one pool of items. A `place` is a position in the
// pool, and an `item` is a row of the matrix. Each run stores the last gain that it computed for
// each place. Gains only fall, so a stale one is an upper bound, on which lazy greedy relies
// (Minoux, 1978).
#pragma once
#include "rules.cuh"

typedef long long i64;

constexpr int THREADS = 256;  // In every block.
constexpr int WARP = 32;
constexpr int WARPS = THREADS / WARP;
constexpr int WIDE = 1024;    // A longer row gets a whole block instead of a warp.
constexpr int PIECE = 16384;  // A longer row is summed in pieces, which blocks can share.

// Without the 1, the compiler spills registers to fit more blocks on a multiprocessor.
#define KERNEL __global__ void __launch_bounds__(THREADS, 1)

// The three layouts of a matrix.
template <class T>
struct Dense {
    typedef T Entry;
    static constexpr bool sparse = false;
    static constexpr bool has_entries = true;
};

template <class T>
struct Csr {
    typedef T Entry;
    static constexpr bool sparse = true;
    static constexpr bool has_entries = true;
};

struct Pattern {  // CSR in which every entry is 1.
    typedef double Entry;
    static constexpr bool sparse = true;
    static constexpr bool has_entries = false;
};

// A block's work in a step: some neighbouring places, or one piece of a single split row.
struct Tile {
    i64 first;  // A place.
    i64 n_places;
    i64 piece;
    i64 n_pieces;  // 1 unless the row is split, which it never is in a lazy step.
};

// A place with the key that it is ranked by. Ties go to the lowest place. Taking the better of two
// is associative and commutative, so the order of a reduction cannot change its result.
struct Candidate {
    i64 key;  // A cost, or the bits of a positive double, which order as the doubles do.
    i64 place;

    DEVICE bool exists() const { return place >= 0; }
    DEVICE bool beats(Candidate other) const {
        return key > other.key || (key == other.key && place < other.place);
    }
};

DEVICE Candidate no_candidate() { return {-1, -1}; }
DEVICE Candidate better(Candidate a, Candidate b) { return a.beats(b) ? a : b; }

// What a step leaves for the commit kernel about one tile in one run.
struct TileResult {
    Candidate densest;  // Among the items that fit.
    Candidate expired;  // The one with the largest gain among those that have just expired.
    i64 highest_cost;   // Of an item within the budget. It tells when the next one expires.
    double piece_gain;  // The tile's part of a split row's gain.
};

// Where one run stands. A `last_` field is from before the latest pick.
struct RunRecord {
    i64 budget_left;
    i64 last_budget_left;
    double slack;  // What is left to pay reduced costs from.
    double last_slack;
    double value;
    double last_value;
    i64 steps;
    i64 done;
    // Greedy+'s best set S_i + v so far: its value, i, and the place of v.
    double extra_value;
    i64 extra_step;
    i64 extra_place;
};

// Whether a step computes a place's gain, and at which state.
// Greedy+ has to try S_i + v only at the last i at which v fits. That is known one step later, when
// v has "expired". So such an item is evaluated at the state before the latest pick.
enum Evaluation { SKIP = 0, AT_STATE = 1, AT_LAST_STATE = 2 };

enum Counter { ROWS_READ, GAINS_SCANNED };

// Every test of a cost against a budget is this one.
DEVICE bool within_budget(i64 integer_cost, i64 budget_left) { return integer_cost <= budget_left; }

// CuPy passes arguments one by one. So a kernel declares GREEDY_PARAMETERS, and its first statement
// gathers them into `args`. Both lists are in the order of the fields of GreedyArgs.
#define GREEDY_PARAMETERS                                                                   \
    const typename Layout::Entry *entries, const i64 *offsets, const int *targets,          \
        const Real *weights, i64 n_targets, const i64 *items, const double *costs,          \
        const i64 *integer_costs, const double *reduced_costs, i64 n_places,                \
        const Tile *tiles, i64 n_tiles, RunRecord *records, Real *states,                   \
        Real *last_states, double *stored_gains, TileResult *tile_results,                  \
        Candidate *nominees, i64 *picks, i64 *counters, i64 n_runs, i64 most_steps,         \
        i64 key_mask, double key_spread, double least_value, int lazy

#define GATHER_ARGS                                                                         \
    const GreedyArgs<Rule, Layout, Real> args {                                             \
        entries, offsets, targets, weights, n_targets, items, costs, integer_costs,         \
            reduced_costs, n_places, tiles, n_tiles, records, states, last_states,          \
            stored_gains, tile_results, nominees, picks, counters, n_runs, most_steps,      \
            key_mask, key_spread, least_value, lazy                                         \
    }

template <class Rule, class Layout, class Real>
struct GreedyArgs {
    // The matrix. Only CSR has offsets and targets.
    const typename Layout::Entry *entries;
    const i64 *offsets;
    const int *targets;
    const Real *weights;
    i64 n_targets;

    // The pool, by place, and its division among blocks.
    const i64 *items;
    const double *costs;
    const i64 *integer_costs;
    const double *reduced_costs;
    i64 n_places;
    const Tile *tiles;
    i64 n_tiles;

    // The runs.
    RunRecord *records;        // If it is null, a step only writes every gain to `stored_gains`.
    Real *states;              // (n_runs, n_targets)
    Real *last_states;         // Null unless Greedy+. Only lazy Greedy+ has it apart from `states`.
    double *stored_gains;      // (n_runs, n_places). A gain of 0 puts a place out of the run.
    TileResult *tile_results;  // (n_runs, n_tiles)
    Candidate *nominees;       // (n_runs, WARPS): the candidates refreshed for the next step.
    i64 *picks;                // (n_runs, most_steps)
    i64 *counters;
    i64 n_runs;
    i64 most_steps;

    // The policy. `Policy` in gpubsm/_backends/protocol.py explains the keys.
    i64 key_mask;
    double key_spread;
    double least_value;  // A run that cannot reach it may end early.
    int lazy;

    DEVICE bool only_gains() const { return !records; }
    DEVICE bool greedy_plus() const { return last_states != nullptr; }

    DEVICE i64 row_start(i64 item) const {
        return Layout::sparse ? offsets[item] : item * n_targets;
    }
    DEVICE i64 row_length(i64 item) const {
        return Layout::sparse ? offsets[item + 1] - offsets[item] : n_targets;
    }
    DEVICE i64 row_pieces(i64 item) const { return (row_length(item) + PIECE - 1) / PIECE; }
    DEVICE bool is_wide(i64 item) const { return row_length(item) > WIDE; }

    // The target and the entry at position `at` of the row that begins at `start`.
    DEVICE i64 target(i64 start, i64 at) const { return Layout::sparse ? targets[start + at] : at; }
    DEVICE Real entry(i64 start, i64 at) const {
        return Layout::has_entries ? Real(entries[start + at]) : Real(1);
    }
    DEVICE Real weight(i64 target) const { return Rule::weighted ? weights[target] : Real(1); }

    DEVICE Real *state(i64 run) const { return states + run * n_targets; }
    DEVICE Real *last_state(i64 run) const { return last_states + run * n_targets; }
    DEVICE double &stored_gain(i64 run, i64 place) const {
        return stored_gains[run * n_places + place];
    }
    DEVICE TileResult &tile_result(i64 run, i64 tile) const {
        return tile_results[run * n_tiles + tile];
    }

    // Ranks a place by its density. One that gains nothing is no candidate.
    DEVICE Candidate by_density(double gain, i64 place) const {
        if (!(gain > 0)) return no_candidate();
        const double density = gain / costs[place];
        return {__double_as_longlong(density) & key_mask, place};
    }

    // Whether the run may take this place next.
    DEVICE bool fits(const RunRecord &record, i64 place) const {
        return within_budget(integer_costs[place], record.budget_left) &&
               reduced_costs[place] <= record.slack;
    }

    // Whether this place fitted before the latest pick, and is now beyond the budget.
    DEVICE bool has_expired(const RunRecord &record, i64 place) const {
        return greedy_plus() && !within_budget(integer_costs[place], record.budget_left) &&
               within_budget(integer_costs[place], record.last_budget_left) &&
               reduced_costs[place] <= record.last_slack;
    }

    // Whether such a gain at the last state would give Greedy+ a better set than it has.
    DEVICE bool improves(const RunRecord &record, double last_gain) const {
        const double to_beat = fmax(least_value, fmax(record.value, record.extra_value));
        return record.last_value + last_gain > to_beat;
    }

    // The best nominee. Its gain is fresh, so a stored gain that does not beat it cannot win.
    DEVICE Candidate best_nominee(i64 run) const {
        Candidate best = no_candidate();
        if (!lazy) return best;
        for (int at = 0; at < WARPS; ++at) best = better(best, nominees[run * WARPS + at]);
        return best;
    }

    // Whether a lazy step can leave a tile alone. Its last result bounds all of its candidates.
    DEVICE bool can_skip_tile(i64 run, i64 tile) const {
        const TileResult &last = tile_result(run, tile);
        const bool one_expires =
            greedy_plus() && !within_budget(last.highest_cost, records[run].budget_left);
        return !one_expires && !last.densest.beats(best_nominee(run));
    }

    // Decides from the stored gain alone, before any of the row is read.
    DEVICE Evaluation evaluation(i64 run, i64 place) const {
        if (only_gains()) return AT_STATE;
        const RunRecord &record = records[run];
        const double gain = stored_gain(run, place);
        if (record.done || !(gain > 0)) return SKIP;
        if (fits(record, place)) {
            const bool may_win = !lazy || by_density(gain, place).beats(best_nominee(run));
            return may_win ? AT_STATE : SKIP;
        }
        // Without laziness, the stored gain is the one at the last state already.
        const bool may_improve = lazy && has_expired(record, place) && improves(record, gain);
        return may_improve ? AT_LAST_STATE : SKIP;
    }

    DEVICE void count(Counter counter, i64 amount) const {
        atomicAdd((unsigned long long *)counters + counter, (unsigned long long)amount);
    }
};
