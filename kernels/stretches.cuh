// One read of a tile that serves both its rows and its columns.
//
// A `line` is a row or a column in the role of an item, and the lines that cross it are its
// targets. Columns are lines only if the tile is mirrored, which means that it also stands for its
// transpose. A `stretch` is up to 32 neighbouring cells of one line, and has one word of `marks`
// with a bit for each. Arrays by stretch have the shape (stretches of a line, lines), so that
// threads with neighbouring lines use neighbouring memory.
#pragma once
#include "teams.cuh"

constexpr int STRETCH = 32;
constexpr int SQUARE = 64;  // A block stages a square with this side in shared memory.
static_assert(2 * SQUARE * (SQUARE / STRETCH) == THREADS, "a thread for each stretch");

// A half-precision number, by its bits. NVRTC has no header for the type itself.
typedef unsigned short Half;
constexpr unsigned HALF_SIGN = 0x8000;
constexpr int HALF_SIGN_SHIFT = 16;              // To the sign bit of a float.
constexpr int HALF_FRACTION_SHIFT = 13;          // A float has so many more bits of fraction.
constexpr unsigned HALF_BIAS_SHIFT = 112 << 23;  // Its exponent's bias is larger by 127 - 15.
constexpr float LEAST_NORMAL_HALF = 1.0f / (1 << 14);

// Rounds a finite number to the nearest, and a subnormal result to 0.
DEVICE void store(Half &cell, float value) {
    const unsigned sign = __float_as_uint(value) >> HALF_SIGN_SHIFT & HALF_SIGN;
    const unsigned rounded = __float_as_uint(fabsf(value)) + (1u << (HALF_FRACTION_SHIFT - 1));
    const unsigned size = (rounded - HALF_BIAS_SHIFT) >> HALF_FRACTION_SHIFT;
    cell = Half(fabsf(value) < LEAST_NORMAL_HALF ? 0 : sign | size);
}
DEVICE void store(float &cell, float value) { cell = value; }

// Exact for normal numbers. 0 and the subnormal ones are off by at most half the least normal one.
DEVICE float load(Half cell) {
    const unsigned sign = (cell & HALF_SIGN) << HALF_SIGN_SHIFT;
    const unsigned size = (cell & ~HALF_SIGN) << HALF_FRACTION_SHIFT;
    return __uint_as_float(sign | (size + HALF_BIAS_SHIFT));
}
DEVICE float load(float cell) { return cell; }
DEVICE double load(double cell) { return cell; }

// One thread's cells, which lie in shared memory.
template <class Value>
struct Stretch {
    bool of_row;
    i64 line;
    i64 first_target;
    int length;
    i64 slot;  // Its place in an array by stretch.
    const Value *cells;
    int step;

    DEVICE Value cell(int at) const { return cells[at * step]; }
};

// The grid reads each cell of a row-major tile once, and calls `visit` for every stretch.
template <class Cell, class Visit>
DEVICE void read_stretches(const Cell *tile, i64 n_rows, i64 n_columns, bool mirrored,
                           Visit visit) {
    typedef decltype(load(*tile)) Value;
    // The extra column puts the cells of one column in different banks.
    __shared__ Value square[SQUARE][SQUARE + 1];
    const i64 squares_across = (n_columns + SQUARE - 1) / SQUARE;
    const i64 n_squares = (n_rows + SQUARE - 1) / SQUARE * squares_across;
    const int own_line = threadIdx.x % SQUARE;
    const int own_start = threadIdx.x / SQUARE % (SQUARE / STRETCH) * STRETCH;
    const bool of_row = threadIdx.x < THREADS / 2;

    for (i64 index = blockIdx.x; index < n_squares; index += gridDim.x) {
        const i64 first_row = index / squares_across * SQUARE;
        const i64 first_column = index % squares_across * SQUARE;
#pragma unroll
        for (int step = 0; step < SQUARE * SQUARE / THREADS; ++step) {
            const int down = step * (THREADS / SQUARE) + threadIdx.x / SQUARE;
            const int across = threadIdx.x % SQUARE;
            if (first_row + down < n_rows && first_column + across < n_columns) {
                const i64 cell = (first_row + down) * n_columns + first_column + across;
                square[down][across] = load(tile[cell]);
            }
        }
        __syncthreads();

        const i64 n_lines = of_row ? n_rows : n_columns;
        const i64 n_targets = of_row ? n_columns : n_rows;
        Stretch<Value> stretch;
        stretch.of_row = of_row;
        stretch.line = (of_row ? first_row : first_column) + own_line;
        stretch.first_target = (of_row ? first_column : first_row) + own_start;
        stretch.length = int(least(STRETCH, n_targets - stretch.first_target));
        stretch.slot = stretch.first_target / STRETCH * n_lines + stretch.line;
        stretch.cells = of_row ? &square[own_line][own_start] : &square[own_start][own_line];
        stretch.step = of_row ? 1 : SQUARE + 1;
        if ((of_row || mirrored) && stretch.line < n_lines && stretch.length > 0) visit(stretch);
        __syncthreads();  // The next square overwrites this one.
    }
}

// Stores a stretch's word, and adds its marks to the count of its line.
template <class Value>
DEVICE void record_marks(const Stretch<Value> &stretch, unsigned word, unsigned *marks,
                         int *counts) {
    marks[stretch.slot] = word;
    if (word) atomicAdd(&counts[stretch.line], __popc(word));
}

// Removes the lowest bit of a word that is not 0, and returns its position.
DEVICE int take_lowest_bit(unsigned &word) {
    const int position = __ffs(word) - 1;
    word &= word - 1;
    return position;
}
