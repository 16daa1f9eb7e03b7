// One functor for each curve of gpubsm/_models/curves.py, with the same name and the same formulas.
//
// A new curve needs only its functor here. Copy Log1p, and write:
//   gain(entry, state)    what a matrix entry adds to its target; an entry of 0 gains nothing
//   update(entry, state)  the target's next state
//   slope(total)          the curve's derivative, if the curve is smooth and has no `lift`
//   state(total)          only if such a curve declares a `state` that is not its total
// A curve with a `lift` also needs a functor NameTangent with a `gain`, as Chance has.
//
// gpubsm/_backends/cuda/sources.py reads this file to see which curves have a functor. So start
// "struct" at the left margin, and write each formula out with FORMULA instead of inheriting it.
#pragma once

#define DEVICE __device__ __forceinline__
#define FORMULA           \
    template <class Real> \
    static DEVICE Real

// NVRTC has no <float.h>.
constexpr float LEAST_NORMAL_FLOAT = 1.17549435e-38f;
constexpr double LEAST_NORMAL_DOUBLE = 2.2250738585072014e-308;

// Overloads that keep float32 arithmetic in float32.
DEVICE float root(float x) { return sqrtf(x); }
DEVICE double root(double x) { return sqrt(x); }
DEVICE float log_of_1_plus(float x) { return log1pf(x); }
DEVICE double log_of_1_plus(double x) { return log1p(x); }
DEVICE float exponential(float x) { return expf(x); }
DEVICE double exponential(double x) { return exp(x); }
DEVICE float larger(float x, float y) { return fmaxf(x, y); }
DEVICE double larger(double x, double y) { return fmax(x, y); }
DEVICE float smaller(float x, float y) { return fminf(x, y); }
DEVICE double smaller(double x, double y) { return fmin(x, y); }
DEVICE float nonzero(float x) { return fmaxf(x, LEAST_NORMAL_FLOAT); }
DEVICE double nonzero(double x) { return fmax(x, LEAST_NORMAL_DOUBLE); }

// The defaults of a functor: a gain is multiplied by its target's weight, and a state is a total.
struct Weighted {
    static constexpr bool weighted = true;
    FORMULA state(Real total) { return total; }
};

struct Max : Weighted {
    FORMULA gain(Real entry, Real best) { return larger(entry - best, Real(0)); }
    FORMULA update(Real entry, Real best) { return larger(entry, best); }
};

struct Cover {
    static constexpr bool weighted = false;  // The state is the weight that is still uncovered.
    FORMULA gain(Real entry, Real uncovered) { return entry > 0 ? uncovered : 0; }
    FORMULA update(Real entry, Real uncovered) { return entry > 0 ? 0 : uncovered; }
};

struct Chance : Weighted {
    FORMULA gain(Real entry, Real missed) { return entry * missed; }
    FORMULA update(Real entry, Real missed) { return missed * (1 - entry); }
};

struct ChanceTangent : Weighted {
    FORMULA gain(Real entry, Real touch) {
        const Real below = smaller(entry, touch);
        return (1 - touch) * log_of_1_plus(below / (1 - below)) + larger(entry - touch, Real(0));
    }
};

struct Cap : Weighted {
    FORMULA gain(Real entry, Real left) { return smaller(entry, left); }
    FORMULA update(Real entry, Real left) { return larger(left - entry, Real(0)); }
};

struct Sqrt : Weighted {
    FORMULA gain(Real entry, Real total) {
        return entry / nonzero(root(total + entry) + root(total));
    }
    FORMULA update(Real entry, Real total) { return total + entry; }
    FORMULA slope(Real total) { return Real(0.5) / root(total); }
};

struct Log1p : Weighted {
    FORMULA gain(Real entry, Real total) { return log_of_1_plus(entry / (1 + total)); }
    FORMULA update(Real entry, Real total) { return total + entry; }
    FORMULA slope(Real total) { return 1 / (1 + total); }
};

struct Sigmoid : Weighted {
    FORMULA gain(Real entry, Real total) { return entry / ((1 + total) * (1 + total + entry)); }
    FORMULA update(Real entry, Real total) { return total + entry; }
    FORMULA slope(Real total) { return 1 / (1 + total) / (1 + total); }
};

// `Curve.tangent`: it follows the tangent at `touch` up to there, and the curve from there on.
// It only serves bounds, so it has no update.
template <class Curve>
struct Tangent : Weighted {
    FORMULA gain(Real entry, Real touch) {
        const Real on_tangent = smaller(entry, touch) * Curve::slope(nonzero(touch));
        const Real on_curve = Curve::gain(larger(entry - touch, Real(0)), Curve::state(touch));
        return on_tangent + on_curve;
    }
};
