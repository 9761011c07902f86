// CUDA's driver as far as torchlong calls it, running the kernels' own source on the CPU.
// pretend.py puts that source in kernels.cu, and their names in KERNELS.
#include <cmath>
#include <cstring>
#include <functional>
#include <ucontext.h>
#include <utility>
#include <vector>

static struct { unsigned x; } blockIdx, threadIdx, blockDim, gridDim;

// 0: one thread to a block, which is fast. Otherwise the block's threads take turns from barrier to
// barrier, upwards (1) or downwards (-1), so that a missing barrier changes the result.
extern "C" { int turns = 0; }
static ucontext_t scheduler;
static std::vector<ucontext_t> threads;
static void __syncthreads() { if (turns) swapcontext(&threads[threadIdx.x], &scheduler); }

#define __global__
#define __device__
#define __launch_bounds__(...)
#include "kernels.cu"

template <class... A, size_t... I>
static void call(void (*kernel)(A...), void** given, std::index_sequence<I...>) {
    kernel(*(A*)given[I]...);
}
template <class... A> static void call(void (*kernel)(A...), void** given) {
    call(kernel, given, std::index_sequence_for<A...>());
}

struct Entry { const char* name; void (*run)(void**); };
#define ENTRY(kernel) {#kernel, [](void** given) { call(kernel, given); }},
static Entry entries[] = {KERNELS};

static Entry* running;
static void** arguments;
static std::vector<bool> done;
static int contexts = 0;

static void run_block() {
    const size_t room = 1 << 15;
    static std::vector<char> stacks;
    stacks.resize(room * blockDim.x), threads.resize(blockDim.x), done.assign(blockDim.x, false);
    for (unsigned k = 0; k < blockDim.x; k++) {
        getcontext(&threads[k]);
        threads[k].uc_stack = {&stacks[room * k], 0, room}, threads[k].uc_link = &scheduler;
        makecontext(&threads[k], [] { running->run(arguments), done[threadIdx.x] = true; }, 0);
    }
    while (!done[0])
        for (unsigned k = 0; k < blockDim.x; k++) {
            threadIdx.x = turns > 0 ? k : blockDim.x - 1 - k;
            if (!done[threadIdx.x]) swapcontext(&scheduler, &threads[threadIdx.x]);
        }
}

extern "C" {
int cuInit(unsigned) { return 0; }
int cuDeviceGet(int* card, int index) { return *card = index, 0; }
int cuDeviceGetAttribute(int* value, int which, int) { return *value = which == 75 ? 8 : 0, 0; }
int cuDevicePrimaryCtxRetain(void** context, int) { return *context = &contexts, 0; }
int cuCtxPushCurrent_v2(void* context) { return context == &contexts ? ++contexts, 0 : 201; }
int cuCtxPopCurrent_v2(void**) { return contexts--, 0; }
int cuGetErrorName(int, const char** name) { return *name = "an error", 0; }
int cuModuleLoadData(void** module, const char* image) {
    return *module = entries, memcmp(image, "\177ELF", 4) ? 200 : 0;
}
int cuModuleGetFunction(Entry** found, void*, const char* name) {
    for (Entry& entry : entries)
        if (!strcmp(entry.name, name)) return *found = &entry, 0;
    return 500;
}
int cuLaunchKernel(
    Entry* kernel, unsigned blocks, unsigned, unsigned, unsigned size, unsigned, unsigned, unsigned,
    void*, void** given, void**
) {
    if (!contexts || !blocks) return 1;
    running = kernel, arguments = given, gridDim.x = blocks, blockDim.x = turns ? size : 1;
    for (blockIdx.x = threadIdx.x = 0; blockIdx.x < blocks; blockIdx.x++)
        turns ? run_block() : kernel->run(given);
    return 0;
}
}
