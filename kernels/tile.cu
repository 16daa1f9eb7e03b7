// What a pass does with a tile of entries that are in full precision.
#pragma once
#include "stretches.cuh"

// Compares each entry with its target's floor. It marks those above it, and adds up their weighted
// rises by stretch. Null `marks` or `gains` are not wanted, and null `row_floors` mean that the
// tile is not mirrored.
template <class Real>
KERNEL sift_tile(const Real *tile, i64 n_rows, i64 n_columns,
                 const double *column_floors, const double *column_weights,
                 unsigned *row_marks, int *row_counts, double *row_gains,
                 const double *row_floors, const double *row_weights,
                 unsigned *column_marks, int *column_counts, double *column_gains) {
    read_stretches(tile, n_rows, n_columns, row_floors != nullptr, [&](Stretch<Real> stretch) {
        const bool of_row = stretch.of_row;
        const double *floors = of_row ? column_floors : row_floors;
        const double *weights = of_row ? column_weights : row_weights;
        unsigned *marks = of_row ? row_marks : column_marks;
        double *gains = of_row ? row_gains : column_gains;

        unsigned word = 0;
        double gain = 0;
        for (int at = 0; at < stretch.length; ++at) {
            const i64 target = stretch.first_target + at;
            const double entry = stretch.cell(at);
            if (entry > floors[target]) {
                word |= 1u << at;
                if (gains) gain += weights[target] * (entry - floors[target]);
            }
        }
        if (marks) record_marks(stretch, word, marks, of_row ? row_counts : column_counts);
        if (gains) gains[stretch.slot] = gain;
    });
}

// Lists the marked entries with a thread for each line, from `starts[line]` on. A line that is
// given no room is left out. Its cells lie `target_step` apart, and the lines `line_step`.
template <class Real>
KERNEL collect(const Real *tile, i64 line_step, i64 target_step, i64 n_lines,
               const unsigned *marks, const int *target_numbers, const i64 *starts,
               int *kept_targets, Real *kept_entries) {
    const i64 n_threads = i64(gridDim.x) * THREADS;
    for (i64 line = i64(blockIdx.x) * THREADS + threadIdx.x; line < n_lines; line += n_threads) {
        i64 place = starts[line];
        for (i64 stretch = 0; place < starts[line + 1]; ++stretch) {
            unsigned word = marks[stretch * n_lines + line];
            while (word) {
                const i64 target = stretch * STRETCH + take_lowest_bit(word);
                kept_targets[place] = target_numbers[target];
                kept_entries[place] = tile[line * line_step + target * target_step];
                ++place;
            }
        }
    }
}

// Merges a tile into `highest`, which has the shape (count, n_columns) and holds each column's
// highest entries so far in descending order. A thread takes one column.
template <class Real>
KERNEL keep_highest(const Real *tile, i64 n_rows, i64 n_columns, i64 count, Real *highest) {
    const i64 n_threads = i64(gridDim.x) * THREADS;
    const i64 first_column = i64(blockIdx.x) * THREADS + threadIdx.x;
    for (i64 column = first_column; column < n_columns; column += n_threads) {
        Real *own = highest + column;
        Real lowest = own[(count - 1) * n_columns];
        for (i64 row = 0; row < n_rows; ++row) {
            const Real entry = tile[row * n_columns + column];
            if (entry <= lowest) continue;
            i64 rank = count - 1;
            for (; rank > 0 && own[(rank - 1) * n_columns] < entry; --rank) {
                own[rank * n_columns] = own[(rank - 1) * n_columns];
            }
            own[rank * n_columns] = entry;
            lowest = own[(count - 1) * n_columns];
        }
    }
}
