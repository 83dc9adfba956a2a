// Lets g++ run CUDA kernels, one block at a time.
//
// By default a block's threads are fibers, which is quick and catches a barrier that not all of
// them reach. With -DREAL_THREADS they are threads, for the sanitizers.
#include <math.h>
#include <pthread.h>
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <atomic>
#include <functional>
#include <memory>
#include <string>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __launch_bounds__(threads, blocks)
#define __shared__ static
using std::min;

struct Index {
    unsigned x;
};
static Index blockDim;

template <class Count>
inline Count atomicAdd(Count* counter, Count more) {
    return __atomic_fetch_add(counter, more, __ATOMIC_RELAXED);
}
inline void __threadfence() { __atomic_thread_fence(__ATOMIC_SEQ_CST); }

inline double cospi(double x) { return cos(M_PI * x); }
inline double sinpi(double x) { return sin(M_PI * x); }
// lgamma writes to a global.
inline double reentrant_lgamma(double x) {
    int sign;
    return lgamma_r(x, &sign);
}
#define lgamma reentrant_lgamma

#ifdef REAL_THREADS
static thread_local Index threadIdx, blockIdx;
// With one barrier, the thread sanitizer would take a late waker to have seen what a quicker
// thread did on its way to the next wait, and miss that race. So two take turns.
static pthread_barrier_t barriers[2];
static thread_local unsigned waits;

inline void __syncthreads() { pthread_barrier_wait(&barriers[waits++ % 2]); }

static std::function<void()>* const grid = new std::function<void()>;
static pthread_barrier_t launched, ended;

// A thread is slow to start under a sanitizer, so all launches share one set.
static unsigned start_threads(unsigned count) {
    for (auto& barrier : barriers) pthread_barrier_init(&barrier, nullptr, count);
    for (auto* barrier : {&launched, &ended}) pthread_barrier_init(barrier, nullptr, count + 1);
    for (unsigned thread = 0; thread < count; ++thread)
        std::thread([thread] {
            for (threadIdx.x = thread;; pthread_barrier_wait(&ended)) {
                pthread_barrier_wait(&launched);
                (*grid)();
            }
        }).detach();
    return count;
}

static int run_grid(unsigned blocks, bool reverse, const std::function<void()>& kernel) {
    static const unsigned threads = start_threads(blockDim.x);
    if (threads != blockDim.x) return 1;
    *grid = [&] {
        for (unsigned block = 0; block < blocks; ++block) {
            blockIdx.x = reverse ? blocks - 1 - block : block;
            kernel();
            __syncthreads();
        }
    };
    pthread_barrier_wait(&launched);
    pthread_barrier_wait(&ended);
    return 0;
}
#else
static Index threadIdx, blockIdx;
static const std::function<void()>* fiber_body;
static unsigned finished;

// Fibers start once, and then switch by _longjmp, which unlike swapcontext makes no system call.
struct Fiber {
    jmp_buf place;
    ucontext_t start;
    char stack[1 << 16];
};
static jmp_buf scheduler;
static std::vector<std::unique_ptr<Fiber>> fibers;

// With -DCOUNT_WORK, the work of each block of the last launch, in basic blocks of machine code.
static std::vector<unsigned long long> block_work;
static unsigned long long work;
extern "C" const unsigned long long* work_by_block() { return block_work.data(); }
#define UNCOUNTED __attribute__((noinline, no_sanitize_coverage))
#ifdef COUNT_WORK
extern "C" UNCOUNTED void __sanitizer_cov_trace_pc() { ++work; }
// A GPU spends some fifty instructions on each of these, or about this many basic blocks.
constexpr int PER_CALL = 8;
#define exp(x) (work += PER_CALL, exp(x))
#define expm1(x) (work += PER_CALL, expm1(x))
#define log(x) (work += PER_CALL, log(x))
#define log1p(x) (work += PER_CALL, log1p(x))
#define erfc(x) (work += PER_CALL, erfc(x))
#endif

static UNCOUNTED void __syncthreads() {
    if (!_setjmp(fibers[threadIdx.x]->place)) _longjmp(scheduler, 1);
}

static UNCOUNTED void run_fiber() {
    for (;; ++finished) {
        __syncthreads();
        (*fiber_body)();
    }
}

static UNCOUNTED void resume(unsigned thread) {
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) _longjmp(fibers[thread]->place, 1);
}

static UNCOUNTED void add_fiber() {
    threadIdx.x = fibers.size();
    Fiber& fiber = *fibers.emplace_back(new Fiber);
    getcontext(&fiber.start);
    fiber.start.uc_stack = {fiber.stack, 0, sizeof fiber.stack};
    makecontext(&fiber.start, run_fiber, 0);
    if (!_setjmp(scheduler)) setcontext(&fiber.start);
}

// Returns 1 if some threads end while others wait at a barrier.
static UNCOUNTED int run_grid(unsigned blocks, bool reverse, const std::function<void()>& kernel) {
    while (fibers.size() < blockDim.x) add_fiber();
    fiber_body = &kernel;
    block_work.clear();
    for (unsigned block = 0; block < blocks; ++block) {
        blockIdx.x = reverse ? blocks - 1 - block : block;
        work = 0;
        for (finished = 0; finished == 0;)
            for (unsigned thread = 0; thread < blockDim.x; ++thread)
                resume(reverse ? blockDim.x - 1 - thread : thread);
        if (finished != blockDim.x) return fibers.clear(), 1;
        block_work.push_back(work);
    }
    return 0;
}
#endif

static std::atomic<int> votes[3];
static unsigned rounds_voted[1024];

// Three ballots in turn need only the one barrier that a real vote has.
inline int __syncthreads_or(int vote) {
    const unsigned round = rounds_voted[threadIdx.x]++;
    if (vote) votes[round % 3].store(1, std::memory_order_relaxed);
    if (threadIdx.x == 0) votes[(round + 1) % 3].store(0, std::memory_order_relaxed);
    __syncthreads();
    return votes[round % 3].load(std::memory_order_relaxed);
}

// "*" for a pointer, then a NumPy dtype, then for a struct the number of its doubles.
template <class T>
std::string describe_type() {
    using Item = std::remove_cv_t<std::remove_pointer_t<T>>;
    const std::string star = std::is_pointer_v<T> ? "*" : "";
    if (std::is_class_v<Item>) return star + "f8:" + std::to_string(sizeof(Item) / 8) + " ";
    const char* kind = std::is_same_v<Item, bool>       ? "b"
                       : std::is_floating_point_v<Item> ? "f"
                       : std::is_signed_v<Item>         ? "i"
                                                        : "u";
    return star + kind + std::to_string(sizeof(Item)) + " ";
}

template <class... Parameters>
const char* describe(void (*)(Parameters...)) {
    static std::string text;
    text = (describe_type<Parameters>() + ...);
    return text.c_str();
}

template <class... Parameters, size_t... N>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<N...>) {
    kernel(*static_cast<Parameters*>(arguments[N])...);
}

template <class... Parameters>
int launch(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, bool reverse,
           void** arguments) {
    blockDim.x = threads;
    for (auto& vote : votes) vote = 0;
    for (auto& round : rounds_voted) round = 0;
    return run_grid(blocks, reverse,
                    [=] { call(kernel, arguments, std::index_sequence_for<Parameters...>()); });
}

#define EXPORT(name)                                                                    \
    extern "C" const char* signature_##name() { return describe(name); }                \
    extern "C" int launch_##name(unsigned blocks, unsigned threads, int reverse, void** a) { \
        return launch(name, blocks, threads, reverse, a);                               \
    }
