// One functor per objective; gpubsm/_models/rules.py says what each state means.
// `a` is a matrix entry and `s` its target's state. An entry of 0 gains nothing.
#pragma once

#define DEVICE __device__ __forceinline__
#define FORMULA           \
    template <class Real> \
    static DEVICE Real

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
DEVICE float nonzero(float x) { return fmaxf(x, 1.17549435e-38f); }
DEVICE double nonzero(double x) { return fmax(x, 2.2250738585072014e-308); }

struct Weighted {
    static constexpr bool weighted = true;
};

struct Max : Weighted {
    FORMULA gain(Real a, Real s) { return larger(a - s, Real(0)); }
    FORMULA update(Real a, Real s) { return larger(a, s); }
};

struct Cover {
    static constexpr bool weighted = false;
    FORMULA gain(Real a, Real s) { return a > 0 ? s : 0; }
    FORMULA update(Real a, Real s) { return a > 0 ? 0 : s; }
};

struct Chance : Weighted {
    FORMULA gain(Real a, Real s) { return a * s; }
    FORMULA update(Real a, Real s) { return s * (1 - a); }
};

struct Cap : Weighted {
    FORMULA gain(Real a, Real s) { return smaller(a, s); }
    FORMULA update(Real a, Real s) { return larger(s - a, Real(0)); }
};

struct Total : Weighted {
    FORMULA update(Real a, Real s) { return s + a; }
};

struct Sqrt : Total {
    FORMULA gain(Real a, Real s) { return a / nonzero(root(s + a) + root(s)); }
    FORMULA inverse_slope(Real s) { return nonzero(2 * root(s)); }
};

struct Log1p : Total {
    FORMULA gain(Real a, Real s) { return log_of_1_plus(a / (1 + s)); }
    FORMULA inverse_slope(Real s) { return 1 + s; }
};

struct Sigmoid : Total {
    FORMULA gain(Real a, Real s) { return a / ((1 + s) * (1 + s + a)); }
    FORMULA inverse_slope(Real s) { return (1 + s) * (1 + s); }
};

// The rules below only serve bounds, so they have no update.
template <class Curve>
struct Tangent : Weighted {
    FORMULA gain(Real a, Real s) {
        return smaller(a, s) / Curve::inverse_slope(s) + Curve::gain(larger(a - s, Real(0)), s);
    }
};

struct SqrtTangent : Tangent<Sqrt> {};
struct Log1pTangent : Tangent<Log1p> {};
struct SigmoidTangent : Tangent<Sigmoid> {};

struct ChanceTangent : Weighted {
    FORMULA gain(Real a, Real s) {
        const Real below = smaller(a, s);
        return (1 - s) * log_of_1_plus(below / (1 - below)) + larger(a - s, Real(0));
    }
};
