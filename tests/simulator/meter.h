// Marks the sectors of a launch's arrays that its kernel reads and writes. With the flags in
// kernels.py, g++ calls the functions at the end before every access to memory.
namespace sim {

constexpr unsigned long long SECTOR = 32;  // A GPU moves so many bytes at once.
constexpr unsigned char READ = 1;
constexpr unsigned char WRITTEN = 2;

struct Metered {
    unsigned long long start;
    unsigned long long n_bytes;
    unsigned char *marks;  // One for each sector.
};

static const Metered *metered;
static int n_metered;

__attribute__((no_sanitize_address)) static void mark(void *address, unsigned char kind) {
    for (int at = 0; at < n_metered; ++at) {
        const unsigned long long offset = (unsigned long long)address - metered[at].start;
        if (offset < metered[at].n_bytes) {
            metered[at].marks[offset / SECTOR] |= kind;
            return;
        }
    }
}

}  // namespace sim

#define UNMETERED extern "C" __attribute__((no_sanitize_address, visibility("default"))) void

UNMETERED meter(const sim::Metered *arrays, int count) {
    sim::metered = arrays;
    sim::n_metered = count;
}

#define HOOKS(size)                                                                       \
    UNMETERED __asan_load##size##_noabort(void *address) { sim::mark(address, sim::READ); } \
    UNMETERED __asan_store##size##_noabort(void *address) { sim::mark(address, sim::WRITTEN); }
HOOKS(1)
HOOKS(2)
HOOKS(4)
HOOKS(8)
HOOKS(16)
UNMETERED __asan_loadN_noabort(void *address, long) { sim::mark(address, sim::READ); }
UNMETERED __asan_storeN_noabort(void *address, long) { sim::mark(address, sim::WRITTEN); }
UNMETERED __asan_handle_no_return() {}
