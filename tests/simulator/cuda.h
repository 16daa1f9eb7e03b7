// Runs CUDA kernels on one CPU thread. Each CUDA thread is a fiber that runs until it has to wait,
// so a missing barrier shows as a wrong result in at least one of the thread orders.
// Blocks run one after another, which lets a static variable stand for shared memory.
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
static Index threadIdx;
static Index blockIdx;
static Index gridDim;

namespace sim {

constexpr int MOST_THREADS = 1024;
constexpr int LANES = 32;
constexpr unsigned FULL_MASK = 0xffffffffu;
constexpr int STACK_BYTES = 1 << 16;

// Knuth's linear congruential generator, of which only the high bits are good.
constexpr unsigned long long RANDOM_MULTIPLIER = 6364136223846793005ull;
constexpr unsigned long long RANDOM_INCREMENT = 1442695040888963407ull;
constexpr int POOR_BITS = 33;

// The CPU's floating-point modes: its default, and the one that takes denormals for 0.
constexpr unsigned KEEP_DENORMALS = 0x1f80;
constexpr unsigned FLUSH_DENORMALS = 0x9fc0;

enum Wait { READY, AT_BARRIER, AT_WARP, ENDED };
enum Order { FORWARD, REVERSED, SHUFFLED };

// One CUDA thread. It serves block after block, and launch after launch.
struct Fiber {
    ucontext_t context;
    void *stack;
    void *jump_buffer[5];
    bool started;
    Wait wait;
    int line;             // The source line of the barrier or shuffle at which it waits.
    long long posted[2];  // What it offers to its warp. Shuffles use the two slots in turn.
    int slot;
};

static Fiber fibers[MOST_THREADS];
static Fiber scheduler;
static void (*run_kernel)();  // Calls the current launch's kernel with its arguments.
static char error[200];       // Empty unless the launch went wrong.
static unsigned long long random_state = 1;

// GCC forbids __builtin_longjmp in the function that calls __builtin_setjmp.
__attribute__((noinline)) static void jump_to(Fiber &to) { __builtin_longjmp(to.jump_buffer, 1); }

// Suspends `from` and continues `to`.
__attribute__((noinline)) static void transfer(Fiber &from, Fiber &to) {
#ifdef __SANITIZE_ADDRESS__
    // swapcontext makes a system call, but the sanitizers understand nothing else.
    swapcontext(&from.context, &to.context);
#else
    if (__builtin_setjmp(from.jump_buffer)) return;
    if (&to == &scheduler || to.started) jump_to(to);
    setcontext(&to.context);
#endif
}

// The current thread waits, and the scheduler goes on.
static void pause(Wait wait, int line) {
    Fiber &fiber = fibers[threadIdx.x];
    fiber.started = true;
    fiber.wait = wait;
    fiber.line = line;
    transfer(fiber, scheduler);
}

static void fiber_main() {
    while (true) {
        run_kernel();
        pause(ENDED, 0);
    }
}

// The scheduler lets a thread run until it next waits.
static void resume(int thread) {
    Fiber &fiber = fibers[thread];
    if (!fiber.started) {
        if (!fiber.stack) fiber.stack = malloc(STACK_BYTES);
        getcontext(&fiber.context);
        fiber.context.uc_stack.ss_sp = fiber.stack;
        fiber.context.uc_stack.ss_size = STACK_BYTES;
        makecontext(&fiber.context, fiber_main, 0);
        fiber.context.uc_stack = {};  // Or ASan wipes the stack's shadow at every switch.
    }
    threadIdx.x = thread;
    transfer(scheduler, fiber);
}

// Fills `list` with the numbers below `count`, in the given order.
static void arrange(unsigned *list, unsigned count, int order) {
    for (unsigned at = 0; at < count; ++at) list[at] = order == REVERSED ? count - 1 - at : at;
    if (order != SHUFFLED) return;
    for (unsigned left = count; left > 1; --left) {
        random_state = random_state * RANDOM_MULTIPLIER + RANDOM_INCREMENT;
        std::swap(list[left - 1], list[(random_state >> POOR_BITS) % left]);
    }
}

// Whether these threads all wait at the same place. If not, it writes `error`.
static bool wait_together(int first, int count) {
    const Fiber &leader = fibers[first];
    for (int thread = first; thread < first + count; ++thread) {
        const Fiber &other = fibers[thread];
        if (other.wait == leader.wait && other.line == leader.line) continue;
        snprintf(error, sizeof error, "threads %d and %d diverge at lines %d and %d", first, thread,
                 leader.line, other.line);
        for (Fiber &fiber : fibers) fiber.started = false;  // They are stuck inside the kernel.
        return false;
    }
    return true;
}

// Runs a warp through its shuffles, up to the next barrier or its end. False if it diverges.
static bool run_warp(int first_thread, int order) {
    unsigned lanes[LANES];
    do {
        arrange(lanes, LANES, order);
        for (unsigned lane : lanes) resume(first_thread + lane);
        if (!wait_together(first_thread, LANES)) return false;
    } while (fibers[first_thread].wait == AT_WARP);
    return true;
}

// Runs a block, with each warp as far ahead of the others as the barriers allow.
static bool run_block(int n_threads, int order) {
    const int n_warps = n_threads / LANES;
    unsigned warps[MOST_THREADS / LANES];
    for (int thread = 0; thread < n_threads; ++thread) fibers[thread].slot = 0;
    do {
        arrange(warps, n_warps, order);
        for (int at = 0; at < n_warps; ++at) {
            if (!run_warp(warps[at] * LANES, order)) return false;
        }
        if (!wait_together(0, n_threads)) return false;
    } while (fibers[0].wait == AT_BARRIER);
    return true;
}

// Offers a value to the warp and waits for all of its lanes. Returns the slot that they used.
template <class T>
int post(unsigned mask, T value, int line) {
    if (mask != FULL_MASK) abort();  // Partial masks are not modelled.
    Fiber &fiber = fibers[threadIdx.x];
    fiber.slot = 1 - fiber.slot;  // A lane may post again before its partner has read.
    memcpy(&fiber.posted[fiber.slot], &value, sizeof value);
    pause(AT_WARP, line);
    return fiber.slot;
}

template <class T>
T shuffle_xor(unsigned mask, T value, int apart, int line) {
    const int slot = post(mask, value, line);
    memcpy(&value, &fibers[threadIdx.x ^ apart].posted[slot], sizeof value);
    return value;
}

inline unsigned ballot(unsigned mask, bool yes, int line) {
    const int slot = post(mask, (long long)yes, line);
    const int first_thread = threadIdx.x / LANES * LANES;
    unsigned bits = 0;
    for (int lane = 0; lane < LANES; ++lane) {
        bits |= unsigned(fibers[first_thread + lane].posted[slot]) << lane;
    }
    return bits;
}

// The letter of NumPy's kind for a type, or S for a struct.
template <class T>
constexpr char kind_of() {
    if (std::is_class_v<T>) return 'S';
    if (std::is_floating_point_v<T>) return 'f';
    return std::is_signed_v<T> ? 'i' : 'u';
}

// Writes a parameter as Python checks it: "*" for a pointer, the kind and the size.
template <class T>
int describe(char *out) {
    typedef std::remove_cv_t<std::remove_pointer_t<T>> Element;
    const char *pointer = std::is_pointer_v<T> ? "*" : "";
    return sprintf(out, "%s%c%d ", pointer, kind_of<Element>(), int(sizeof(Element)));
}

// Describes all parameters of a kernel.
template <class... Parameters>
const char *signature(void (*)(Parameters...)) {
    static char text[1000];
    char *out = text;
    ((out += describe<Parameters>(out)), ...);
    return text;
}

// Calls a kernel with the values that `arguments` point to.
template <class... Parameters, size_t... At>
void apply(void (*kernel)(Parameters...), void **arguments, std::index_sequence<At...>) {
    kernel(*static_cast<Parameters *>(arguments[At])...);
}

// Runs all blocks of a launch. Returns what went wrong, or an empty text.
template <class... Parameters>
const char *launch(void (*kernel)(Parameters...), unsigned n_blocks, int n_threads, int order,
                   void **arguments) {
    // `run_kernel` is a plain function, so it finds these in static variables.
    static void (*current_kernel)(Parameters...);
    static void **current_arguments;
    current_kernel = kernel;
    current_arguments = arguments;
    run_kernel = [] {
        // CuPy compiles with -ftz=true, which flushes float32 only. The CPU would flush float64
        // too, so only kernels on float32 get that mode. A fiber may still have an earlier one.
        constexpr bool on_float32 = (std::is_same_v<Parameters, const float *> || ...);
        __builtin_ia32_ldmxcsr(on_float32 ? FLUSH_DENORMALS : KEEP_DENORMALS);
        apply(current_kernel, current_arguments, std::index_sequence_for<Parameters...>());
    };
    gridDim.x = n_blocks;
    error[0] = 0;

    const unsigned callers_mode = __builtin_ia32_stmxcsr();
    unsigned *blocks = static_cast<unsigned *>(malloc(n_blocks * sizeof(unsigned)));
    arrange(blocks, n_blocks, order);
    for (unsigned at = 0; at < n_blocks; ++at) {
        blockIdx.x = blocks[at];
        if (!run_block(n_threads, order)) break;
    }
    free(blocks);
    __builtin_ia32_ldmxcsr(callers_mode);
    return error;
}

}  // namespace sim

// The intrinsics that the kernels use.
#define __syncthreads() sim::pause(sim::AT_BARRIER, __LINE__)
#define __syncwarp() sim::pause(sim::AT_WARP, __LINE__)
#define __ballot_sync(mask, yes) sim::ballot(mask, yes, __LINE__)
#define __popc __builtin_popcount
#define __ffs __builtin_ffs
#define __shfl_xor_sync(mask, value, apart) sim::shuffle_xor(mask, value, apart, __LINE__)

template <class T>
T atomicAdd(T *address, T amount) {
    return std::exchange(*address, *address + amount);
}

inline unsigned __float_as_uint(float value) { return __builtin_bit_cast(unsigned, value); }
inline float __uint_as_float(unsigned bits) { return __builtin_bit_cast(float, bits); }
inline long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

// Gives Python the two functions of one kernel. The variadic part is its name, which has commas.
#define EXPORT_KERNEL(number, ...)                                                       \
    extern "C" __attribute__((visibility("default"))) const char *signature_##number() { \
        return sim::signature(__VA_ARGS__);                                              \
    }                                                                                    \
    extern "C" __attribute__((visibility("default"))) const char *launch_##number(       \
        unsigned n_blocks, int n_threads, int order, void **arguments) {                 \
        return sim::launch(__VA_ARGS__, n_blocks, n_threads, order, arguments);          \
    }
