// Runs CUDA kernels on one CPU thread. Each CUDA thread is a fiber that runs until it has to wait,
// so a missing barrier shows as a wrong result in at least one of the thread orders.
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static

struct Index {
    unsigned x;
};
static Index threadIdx, blockIdx, gridDim;

namespace sim {

constexpr int MOST_THREADS = 1024, LANES = 32, STACK_BYTES = 1 << 16;
enum Wait { READY, AT_BARRIER, AT_WARP, ENDED };
enum Order { FORWARD, REVERSED, SHUFFLED };

struct Fiber {
    ucontext_t context;
    void *stack, *jump[5];
    bool made;
    Wait wait;
    int line;  // Of the barrier or shuffle at which it waits.
    int turn;
    long long posted[2];
};

static Fiber fibers[MOST_THREADS], scheduler;
static void (*body)();
static char problem[200];
static unsigned long long random_state = 1;

// swapcontext makes a system call, but the sanitizers understand nothing else.
__attribute__((noinline)) static void jump_to(Fiber &to) { __builtin_longjmp(to.jump, 1); }

__attribute__((noinline)) static void transfer(Fiber &from, Fiber &to) {
#ifdef __SANITIZE_ADDRESS__
    swapcontext(&from.context, &to.context);
#else
    if (__builtin_setjmp(from.jump)) return;
    if (&to == &scheduler || to.made) jump_to(to);
    setcontext(&to.context);
#endif
}

static void pause(Wait wait, int line) {
    Fiber &fiber = fibers[threadIdx.x];
    fiber.made = true, fiber.wait = wait, fiber.line = line;
    transfer(fiber, scheduler);
}

static void serve() {
    for (;;) body(), pause(ENDED, 0);
}

static void resume(int thread) {
    Fiber &fiber = fibers[thread];
    if (!fiber.made) {
        getcontext(&fiber.context);
        fiber.context.uc_stack.ss_sp = fiber.stack =
            fiber.stack ? fiber.stack : malloc(STACK_BYTES);
        fiber.context.uc_stack.ss_size = STACK_BYTES;
        makecontext(&fiber.context, serve, 0);
        fiber.context.uc_stack = {};  // Or ASan wipes the stack's shadow at every switch.
    }
    threadIdx.x = thread;
    transfer(scheduler, fiber);
}

static void arrange(unsigned *list, unsigned count, int order) {
    for (unsigned at = 0; at < count; ++at) list[at] = order == REVERSED ? count - 1 - at : at;
    for (unsigned at = count; order == SHUFFLED && at > 1; --at) {
        random_state = random_state * 6364136223846793005ull + 1442695040888963407ull;
        std::swap(list[at - 1], list[(random_state >> 33) % at]);
    }
}

static bool together(int first, int count) {
    for (int thread = first; thread < first + count; ++thread)
        if (fibers[thread].wait != fibers[first].wait ||
            fibers[thread].line != fibers[first].line) {
            snprintf(problem, sizeof problem, "threads %d and %d diverge at lines %d and %d", first,
                     thread, fibers[first].line, fibers[thread].line);
            for (Fiber &fiber : fibers) fiber.made = false;
            return false;
        }
    return true;
}

// Each warp runs as far ahead of the others as the barriers allow.
static bool run_block(int threads, int order) {
    unsigned warps[MOST_THREADS / LANES], lanes[LANES];
    for (int thread = 0; thread < threads; ++thread) fibers[thread].turn = 0;
    do {
        arrange(warps, threads / LANES, order);
        for (int at = 0; at < threads / LANES; ++at) {
            const int first = warps[at] * LANES;
            do {
                arrange(lanes, LANES, order);
                for (unsigned lane : lanes) resume(first + lane);
                if (!together(first, LANES)) return false;
            } while (fibers[first].wait == AT_WARP);
        }
        if (!together(0, threads)) return false;
    } while (fibers[0].wait == AT_BARRIER);
    return true;
}

template <class T>
T exchange(unsigned mask, T value, int apart, int line) {
    if (mask != 0xffffffffu) abort();  // Partial masks are not modelled.
    Fiber &fiber = fibers[threadIdx.x];
    const int turn = fiber.turn ^= 1;  // A lane may post again before its partner has read.
    memcpy(&fiber.posted[turn], &value, sizeof value);
    pause(AT_WARP, line);
    memcpy(&value, &fibers[threadIdx.x ^ apart].posted[turn], sizeof value);
    return value;
}

inline unsigned ballot(unsigned mask, bool yes, int line) {
    exchange(mask, (long long)yes, 0, line);
    const int first = threadIdx.x / LANES * LANES, turn = fibers[threadIdx.x].turn;
    unsigned bits = 0;
    for (int lane = 0; lane < LANES; ++lane) bits |= unsigned(fibers[first + lane].posted[turn]) << lane;
    return bits;
}

// CuPy compiles with -ftz=true. The CPU can only flush float64 along with float32.
static bool flushes;

// A parameter as Python checks it: pointer or value, its kind, and its size.
template <class T>
int describe(char *out) {
    typedef std::remove_cv_t<std::remove_pointer_t<T>> Base;
    const char kind = std::is_class_v<Base>            ? 'S'
                      : std::is_floating_point_v<Base> ? 'f'
                      : std::is_signed_v<Base>         ? 'i'
                                                       : 'u';
    return sprintf(out, "%s%c%d ", std::is_pointer_v<T> ? "*" : "", kind, int(sizeof(Base)));
}

template <class... Parameters>
const char *signature(void (*)(Parameters...)) {
    static char text[1000];
    char *out = text;
    ((out += describe<Parameters>(out)), ...);
    return text;
}

template <class... Parameters, size_t... At>
void apply(void (*kernel)(Parameters...), void **arguments, std::index_sequence<At...>) {
    kernel(*static_cast<Parameters *>(arguments[At])...);
}

template <class... Parameters>
const char *launch(void (*kernel)(Parameters...), unsigned blocks, int threads, int order,
                   void **arguments) {
    static void (*current)(Parameters...);
    static void **current_arguments;
    current = kernel, current_arguments = arguments, gridDim.x = blocks, problem[0] = 0;
    flushes = (std::is_same_v<Parameters, const float *> || ...);
    const unsigned mode = __builtin_ia32_stmxcsr();
    body = [] {
        __builtin_ia32_ldmxcsr(flushes ? 0x9fc0 : 0x1f80);  // A fiber may keep an earlier launch's.
        apply(current, current_arguments, std::index_sequence_for<Parameters...>());
    };
    unsigned *list = static_cast<unsigned *>(malloc(blocks * sizeof(unsigned)));
    arrange(list, blocks, order);
    for (unsigned at = 0; at < blocks; ++at) {
        blockIdx.x = list[at];
        if (!run_block(threads, order)) break;
    }
    free(list);
    __builtin_ia32_ldmxcsr(mode);
    return problem;
}

}  // namespace sim

#define __syncthreads() sim::pause(sim::AT_BARRIER, __LINE__)
#define __syncwarp() sim::pause(sim::AT_WARP, __LINE__)
#define __ballot_sync(mask, yes) sim::ballot(mask, yes, __LINE__)
#define __popc __builtin_popcount
#define __shfl_xor_sync(mask, value, apart) sim::exchange(mask, value, apart, __LINE__)

template <class T>
T atomicAdd(T *address, T amount) {
    return std::exchange(*address, *address + amount);
}

inline long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

#define EXPORT_KERNEL(number, ...)                                                       \
    extern "C" __attribute__((visibility("default"))) const char *signature_##number() { \
        return sim::signature(__VA_ARGS__);                                              \
    }                                                                                    \
    extern "C" __attribute__((visibility("default"))) const char *launch_##number(       \
        unsigned blocks, int threads, int order, void **arguments) {                     \
        return sim::launch(__VA_ARGS__, blocks, threads, order, arguments);              \
    }
