// The small kernels around a step. A block serves one run.
#pragma once
#include "teams.cuh"

// Each warp nominates the best stale candidate of its share of the tiles, and refreshes it if its row
// is narrow. The best of them is the bar that the next step's candidates must beat.
template <class Rule, class Layout, class Real>
DEVICE void seed(const Job<Rule, Layout, Real> &job, const Run &run, i64 index) {
    const Real *state = job.states + index * job.width;
    Choice mine = no_choice();
    for (i64 tile = warp() + WARPS * lane(); tile < job.n_tiles; tile += THREADS) {
        const i64 place = job.vote(index, tile).densest.place;
        if (place >= 0 && job.fits(run, place))
            mine = better(mine, job.by_density(job.bound(index, place), place));
    }
    mine = warp_best(mine);
    if (mine.place >= 0 && job.row_length(job.items[mine.place]) <= WIDE) {
        const double gain = row_gain(job, job.items[mine.place], state);
        if (lane() == 0) {
            job.bound(index, mine.place) = gain;
            job.count(EVALUATED, 1);
        }
        mine = job.by_density(gain, mine.place);
    }
    if (lane() == 0) job.seeds[index * WARPS + warp()] = mine;
}

// Refresh the wide seeds, with a block for each.
template <class Rule, class Layout, class Real>
KERNEL refresh(JOB_PARAMETERS) {
    MAKE_JOB;
    for (i64 at = blockIdx.x; at < n_runs * WARPS; at += gridDim.x) {
        const i64 index = at / WARPS, place = seeds[at].place;
        if (runs[index].done || place < 0 || job.row_length(items[place]) <= WIDE) continue;
        const double gain = row_gain(job, items[place], states + index * width);
        if (threadIdx.x == 0) {
            job.bound(index, place) = gain;
            seeds[at] = job.by_density(gain, place);
            job.count(EVALUATED, 1);
        }
    }
}

// Set up each run from its start set. The host has filled in its room and slack.
template <class Rule, class Layout, class Real>
KERNEL begin(JOB_PARAMETERS, const Real *start_state, const double *first_gains, const i64 *starts,
             i64 start_size, const i64 *barred, i64 barred_size) {
    MAKE_JOB;
    for (i64 index = blockIdx.x; index < n_runs; index += gridDim.x) {
        Real *state = states + index * width;
        for (i64 target = threadIdx.x; target < width; target += THREADS)
            state[target] = start_state[target];
        for (i64 place = threadIdx.x; place < size; place += THREADS)
            job.bound(index, place) = first_gains[place];
        __syncthreads();
        for (i64 at = threadIdx.x; at < barred_size; at += THREADS)
            if (barred[index * barred_size + at] >= 0)
                job.bound(index, barred[index * barred_size + at]) = 0;

        double value = 0;
        for (i64 at = 0; at < start_size; ++at) {
            const i64 item = starts[index * start_size + at];
            if (item < 0) continue;
            value += row_gain(job, item, state);
            if (threadIdx.x == 0) job.count(EVALUATED, 1);
            __syncthreads();
            add_row(job, item, state);
            __syncthreads();
        }
        if (threadIdx.x == 0) runs[index].value = value;
        if (!lazy) continue;

        for (i64 target = threadIdx.x; last_states && target < width; target += THREADS)
            last_states[index * width + target] = state[target];
        __syncthreads();
        for (i64 tile = warp(); tile < n_tiles; tile += WARPS)
            cast_vote(job, runs[index], index, tile);
        __syncthreads();
        seed(job, runs[index], index);
    }
}

// Count the step's votes, take each run's pick, and prepare its next step.
template <class Rule, class Layout, class Real>
KERNEL commit(JOB_PARAMETERS) {
    MAKE_JOB;
    for (i64 index = blockIdx.x; index < n_runs; index += gridDim.x) {
        Run run = runs[index];
        if (run.done) continue;

        Choice densest = job.bar(index), largest = no_choice();
        for (i64 at = threadIdx.x; at < n_tiles; at += THREADS) {
            const Tile tile = tiles[at];
            Vote &vote = job.vote(index, at);
            if (tile.pieces > 1) {  // No block of the step saw this row whole.
                vote.densest = vote.largest = no_choice();
                if (tile.piece > 0) continue;
                if (job.role(index, tile.first) != IDLE) {
                    double gain = 0;
                    for (i64 piece = 0; piece < tile.pieces; ++piece)
                        gain += job.vote(index, at + piece).piece;
                    job.bound(index, tile.first) = gain;
                }
                consider(job, run, index, tile.first, vote.densest, vote.largest);
            }
            densest = better(densest, vote.densest);
            largest = better(largest, vote.largest);
            vote.largest = no_choice();  // The next step may skip this tile.
        }
        densest = block_best(densest);
        largest = block_best(largest);

        if (largest.place >= 0 && job.improves(run, __longlong_as_double(largest.key))) {
            run.extra_value = run.last_value + __longlong_as_double(largest.key);
            run.extra_step = run.steps - 1;
            run.extra_place = largest.place;
        }
        const i64 pick = densest.place;
        if (pick >= 0) {
            // No later pick is denser, so the rest of the budget buys at most this.
            const double rate = __longlong_as_double(densest.key) * key_spread;
            run.done = run.value + rate * double(run.budget_left) < least_value;
        }
        if (pick < 0 || run.done) {
            run.done = 1;
            if (threadIdx.x == 0) runs[index] = run;
            continue;
        }

        i64 *run_picks = picks + index * most_steps;
        if (lazy && last_states && run.steps)
            add_row(job, run_picks[run.steps - 1], last_states + index * width);
        add_row(job, items[pick], states + index * width);
        run.last_budget_left = run.budget_left, run.last_slack = run.slack, run.last_value = run.value;
        run.budget_left -= integer_costs[pick], run.slack -= reduced_costs[pick];
        if (threadIdx.x == 0) {  // Only this thread's `value` is kept.
            run.value += job.bound(index, pick);
            job.bound(index, pick) = 0;
            run_picks[run.steps] = items[pick];
        }
        ++run.steps;
        if (lazy) {
            __syncthreads();
            // The pick's tile needs a new nominee. The warp that seeds from it asks for one.
            i64 low = 0, high = n_tiles - 1;
            while (low < high) {
                const i64 middle = (low + high + 1) / 2;
                if (tiles[middle].first <= pick)
                    low = middle;
                else
                    high = middle - 1;
            }
            if (warp() == low % WARPS) cast_vote(job, run, index, low, true);
            __syncwarp();
            seed(job, run, index);
        }
        if (threadIdx.x == 0) runs[index] = run;
    }
}

// For objectives whose steps the host drives: add items[p] to the state `owners[p]`.
template <class Rule, class Layout, class Real>
KERNEL add(JOB_PARAMETERS, const i64 *owners) {
    MAKE_JOB;
    for (i64 pair = blockIdx.x; pair < size; pair += gridDim.x)
        add_row(job, items[pair], states + owners[pair] * width);
}
