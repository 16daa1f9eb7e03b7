// One functor for each metric of gpubsm/_matrices/metrics.py that names a `cuda_functor`.
#pragma once
#include "teams.cuh"

// What one feature adds to each of the two sums that a metric can be a function of.
struct DotProduct {
    static constexpr bool by_distance = false;
    static constexpr bool takes_lengths = false;
    FORMULA term(Real x, Real y) { return x * y; }
};

struct SquaredDistance {
    static constexpr bool by_distance = true;
    static constexpr bool takes_lengths = false;
    FORMULA term(Real x, Real y) { return (x - y) * (x - y); }
};

// A functor repeats its metric's `entry`, under the number that is its `cuda_functor`. A number
// without a functor does not compile.
template <int NUMBER>
struct Metric;

template <>
struct Metric<0> : DotProduct {  // cosine and dot
    FORMULA entry(Real product, Real) { return product; }
};

template <>
struct Metric<1> : SquaredDistance {  // rbf
    FORMULA entry(Real square, Real gamma) { return exponential(-gamma * square); }
};

template <>
struct Metric<2> : SquaredDistance {  // euclidean
    FORMULA entry(Real square, Real scale) { return scale - root(square); }
};

template <>
struct Metric<3> : DotProduct {  // tanimoto
    static constexpr bool takes_lengths = true;
    FORMULA entry(Real product, Real lengths) {
        return smaller(larger(product, Real(0)) / nonzero(lengths - product), Real(1));
    }
};
