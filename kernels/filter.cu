// A product in low precision as a filter. `unit_rows` prepares its factors, `screen` marks the
// cells whose entries may be above their floors, and `recompute` works those out in full precision.
// gpubsm/_backends/cuda/margins.py has the same constants, and derives the margin and the limits.
#pragma once
#include "metrics.cuh"
#include "stretches.cuh"

// Rows are scaled to this length, at which half precision neither overflows nor loses small terms.
constexpr float UNIT = 128;
// A shorter row counts as this long, and a longer one survives. Their squares then fit in float32.
constexpr float LEAST_LENGTH = 1e-15f;
constexpr float MOST_LENGTH = 1e15f;
constexpr unsigned NAN_BITS = 0x7fc00000;

// An entry is above its target's floor only if x.y >= slope (|x|^2 + |y|^2) + offset.
struct alignas(8) Limit {
    float slope;
    float offset;
};

// Writes the rows' lengths, and the rows at length UNIT with zeros up to `width`. They are taken
// from the `centre`, unless that is null. A warp takes one row.
template <class Feature, class Cell>
KERNEL unit_rows(const Feature *features, i64 n_rows, i64 n_features, const double *centre,
                 i64 width, Cell *units, float *lengths) {
    const i64 n_warps = i64(gridDim.x) * WARPS;
    for (i64 row = i64(blockIdx.x) * WARPS + warp(); row < n_rows; row += n_warps) {
        const auto coordinate = [&](i64 feature) {
            return features[row * n_features + feature] - (centre ? centre[feature] : 0.0);
        };
        double square = 0;
        for (i64 feature = lane(); feature < n_features; feature += WARP) {
            square += coordinate(feature) * coordinate(feature);
        }
        const double length = larger(root(warp_sum(square)), double(LEAST_LENGTH));
        const double factor = UNIT / length;
        for (i64 feature = lane(); feature < width; feature += WARP) {
            const double unit = feature < n_features ? coordinate(feature) * factor : 0;
            store(units[row * width + feature], float(unit));
        }
        if (lane() == 0) {
            lengths[row] = length <= MOST_LENGTH ? float(length) : __uint_as_float(NAN_BITS);
        }
    }
}

DEVICE float cosine_of(float product_of_units) { return product_of_units / (UNIT * UNIT); }

// Marks the cells of a product of unit rows that meet their targets' limits, if their cosines are
// raised by the `margin`. Null `row_limits` mean that the tile is not mirrored.
template <class Cell>
KERNEL screen(const Cell *tile, i64 n_rows, i64 n_columns, float margin,
              const float *row_lengths, const Limit *row_limits, unsigned *row_marks,
              int *row_counts, const float *column_lengths, const Limit *column_limits,
              unsigned *column_marks, int *column_counts) {
    read_stretches(tile, n_rows, n_columns, row_limits != nullptr, [&](Stretch<float> stretch) {
        const bool of_row = stretch.of_row;
        const float own_length = (of_row ? row_lengths : column_lengths)[stretch.line];
        const float *lengths = (of_row ? column_lengths : row_lengths) + stretch.first_target;
        const Limit *limits = (of_row ? column_limits : row_limits) + stretch.first_target;

        unsigned word = 0;
#pragma unroll 8
        for (int at = 0; at < stretch.length; ++at) {
            const float length = lengths[at];
            const Limit limit = limits[at];
            const float most = (cosine_of(stretch.cell(at)) + margin) * (own_length * length);
            const float squares = own_length * own_length + length * length;
            // Written so that a length of NaN survives.
            if (!(most < limit.slope * squares + limit.offset)) word |= 1u << at;
        }
        record_marks(stretch, word, of_row ? row_marks : column_marks,
                     of_row ? row_counts : column_counts);
    });
}

template <class Real>
struct Pair {
    Real sum;  // The dot product, or the squared distance.
    Real entry;
};

// A warp computes the entry of two rows.
template <class Real, class Functor, class Feature>
DEVICE Pair<Real> pair_of(const Feature *xs, const Feature *ys, i64 n_features, Real scale) {
    Real sum = 0;
    Real squares = 0;
#pragma unroll 4
    for (i64 feature = lane(); feature < n_features; feature += WARP) {
        const Real x = xs[feature];
        const Real y = ys[feature];
        sum += Functor::term(x, y);
        if (Functor::takes_lengths) squares += x * x + y * y;
    }
    sum = warp_sum(sum);
    return {sum, Functor::entry(sum, Functor::takes_lengths ? warp_sum(squares) : scale)};
}

// Returns how far the filter's cosine was off, at least. A product that comes from a squared
// distance has itself the error `rounding`, as a part of the two squared lengths.
template <class Functor>
DEVICE float filter_error(float cosine, float sum, float length, float other_length,
                          float rounding) {
    if (!(length > LEAST_LENGTH && other_length > LEAST_LENGTH)) return 0;
    const float squares = length * length + other_length * other_length;
    const float product = Functor::by_distance ? (squares - sum) / 2 : sum;
    const float own_error = Functor::by_distance ? rounding * squares : 0;
    const float scale = length * other_length;
    return (fabsf(cosine * scale - product) - own_error) / scale;
}

// What `recompute` finds for each line.
struct LineResult {
    double gain;
    double error;  // The largest `filter_error` of its survivors.
    i64 n_above;
};

// Computes the marked entries with a warp for each line, whose cells lie in the tile as they do for
// `collect`. It lists them from `starts[line]` on, with a target of -1 where an entry turns out not
// to be above its floor. Null `starts` or `weights` mean that no entries or gains are wanted.
template <class Feature, class Real, class Cell, int NUMBER>
KERNEL recompute(const Cell *tile, i64 line_step, i64 target_step, i64 n_lines,
                 const unsigned *marks, const int *target_numbers, const i64 *starts,
                 int *kept_targets, Real *kept_entries, i64 n_targets, i64 n_features,
                 const Feature *line_features, const float *line_lengths,
                 const Feature *target_features, const float *target_lengths,
                 const double *floors, const double *weights, double scale, float rounding,
                 LineResult *results) {
    typedef Metric<NUMBER> Functor;
    const i64 n_stretches = (n_targets + STRETCH - 1) / STRETCH;
    const i64 n_warps = i64(gridDim.x) * WARPS;

    for (i64 line = i64(blockIdx.x) * WARPS + warp(); line < n_lines; line += n_warps) {
        const bool lists = starts && starts[line] < starts[line + 1];
        i64 place = lists ? starts[line] : 0;
        double gain = 0;
        float error = 0;
        i64 n_above = 0;

        // All lanes go through the same survivors, and share out the features of each.
        const auto take = [&](i64 target) {
            const Pair<Real> pair = pair_of<Real, Functor>(
                line_features + line * n_features, target_features + target * n_features,
                n_features, Real(scale));
            const float cosine = cosine_of(load(tile[line * line_step + target * target_step]));
            error = larger(error, filter_error<Functor>(cosine, float(pair.sum), line_lengths[line],
                                                        target_lengths[target], rounding));
            const bool above = pair.entry > floors[target];
            n_above += above;
            if (above && weights) gain += weights[target] * (pair.entry - floors[target]);
            if (lists && lane() == 0) {
                kept_targets[place] = above ? target_numbers[target] : -1;
                kept_entries[place] = pair.entry;
            }
            ++place;
        };

        // Most words are 0, so the lanes first look at one each.
        for (i64 first = 0; first < n_stretches; first += WARP) {
            const i64 own = first + lane();
            const bool has_marks = own < n_stretches && marks[own * n_lines + line] != 0;
            unsigned marked_stretches = __ballot_sync(ALL_LANES, has_marks);
            while (marked_stretches) {
                const i64 stretch = first + take_lowest_bit(marked_stretches);
                unsigned word = marks[stretch * n_lines + line];
                while (word) take(stretch * STRETCH + take_lowest_bit(word));
            }
        }
        if (lane() == 0) results[line] = {gain, error, n_above};
    }
}
