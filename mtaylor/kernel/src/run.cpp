#include "run.hpp"

#include <condition_variable>
#include <cstdlib>
#include <mutex>
#include <new>
#include <system_error>
#include <thread>

#ifndef _WIN32
#include <pthread.h>
#endif

namespace mt {

std::atomic<int> thread_count{1};

namespace {

using Clock = std::chrono::steady_clock;

// The caller takes tasks from the front and the workers from the back, so that from one call
// to the next a thread mostly meets the data that is already in its cache.
struct Tasks {
    void (*call)(const void*, size_t);
    const void* task;
    size_t count;
    int workers;
    std::atomic<size_t> taken{0}, taken_from_back{0};
    std::atomic<bool> out_of_memory{false};

    bool claim() { return taken++ < count; }
    void cancel() { taken = count; }
    void perform(size_t i) {
        try {
            call(task, i);
        } catch (const std::bad_alloc&) {
            out_of_memory = true;
            cancel();
        }
    }
};

// Never destroyed: its detached threads sleep until the process ends.
class Pool {
public:
    std::atomic<bool> busy{false};

    void offer(Tasks& tasks) {
        try {
            for (; started_ < tasks.workers; ++started_)
                std::thread([this, id = started_] { work(id); }).detach();
        } catch (const std::exception&) {
            // No more threads to be had: those that exist do the work.
        }
        tasks_ = &tasks;
        ++epoch_;
        if (asleep_) {
            std::lock_guard<std::mutex> lock(mutex_);
            wake_.notify_all();
        }
    }

    void withdraw() {
        tasks_ = nullptr;
        while (inside_) std::this_thread::yield();
        busy = false;
    }

private:
    void work(int id) {
        for (std::uint64_t seen = 0;;) {
            // Waking costs tens of microseconds, so stay awake for the next call of a series.
            const auto until = Clock::now() + std::chrono::microseconds(200);
            while (epoch_ == seen && id + 1 < thread_count && Clock::now() < until)
                std::this_thread::yield();
            if (epoch_ == seen) {
                std::unique_lock<std::mutex> lock(mutex_);
                ++asleep_;
                wake_.wait(lock, [&] { return epoch_ != seen; });
                --asleep_;
            }
            seen = epoch_;
            ++inside_;
            Tasks* tasks = tasks_;
            if (tasks && id < tasks->workers)
                while (tasks->claim()) tasks->perform(tasks->count - ++tasks->taken_from_back);
            --inside_;
        }
    }

    std::atomic<Tasks*> tasks_{nullptr};
    std::atomic<std::uint64_t> epoch_{0};
    std::atomic<int> inside_{0}, asleep_{0};
    int started_ = 0;
    std::mutex mutex_;
    std::condition_variable wake_;
};

std::atomic<Pool*> current_pool{nullptr};

#ifndef _WIN32
// A forked child has none of the threads, and perhaps a locked mutex: it starts a new pool.
const int fork_handler = pthread_atfork(nullptr, nullptr, [] { current_pool = nullptr; });
#endif

// The pool, or null while another call uses it.
Pool* acquire_pool() {
    Pool* pool = current_pool;
    if (!pool) {
        Pool* fresh = new Pool;
        if (current_pool.compare_exchange_strong(pool, fresh)) pool = fresh;
        else delete fresh;
    }
    return pool->busy.exchange(true) ? nullptr : pool;
}

struct Spare {
    void* buffer = nullptr;
    size_t capacity = 0;
    ~Spare() { std::free(buffer); }
};
thread_local Spare spare;

constexpr size_t SPARE_DOUBLES = REUSE ? size_t(1) << 22 : 0;

}  // namespace

bool Run::stopped() {
    if (!interrupted_ || stopped_) return stopped_;
    const auto now = Clock::now();
    if (asked_ == Clock::time_point{}) asked_ = now;
    if (now - asked_ > std::chrono::milliseconds(50)) {
        stopped_ = interrupted_(context_);
        asked_ = Clock::now();
    }
    return stopped_;
}

void Run::spread(size_t count, void (*call)(const void*, size_t), const void* task) {
    if (!count) return;
    Tasks tasks{call, task, count, int(std::min<size_t>(thread_count, count)) - 1};
    Pool* pool = is_long() && tasks.workers > 0 ? acquire_pool() : nullptr;
    if (pool) pool->offer(tasks);
    for (size_t i = 0; !stopped() && tasks.claim(); ++i) tasks.perform(i);
    tasks.cancel();
    if (pool && pool == current_pool) pool->withdraw();
    if (tasks.out_of_memory) throw std::bad_alloc();
}

Scratch::Scratch(size_t doubles) {
    if (!doubles) return;
    Spare& kept = spare;
    if (kept.capacity >= doubles) {
        std::swap(buffer_, kept.buffer);
        std::swap(capacity_, kept.capacity);
    } else {
        // Zeroed, because vector loads run past a row and stray subnormals would be slow.
        buffer_ = std::calloc(doubles + 8, sizeof(double));
        if (!buffer_) throw std::bad_alloc();
        capacity_ = doubles;
    }
    next_ = reinterpret_cast<double*>((reinterpret_cast<std::uintptr_t>(buffer_) + 63) / 64 * 64);
}

Scratch::~Scratch() {
    if (!buffer_) return;
    Spare& kept = spare;
    if (capacity_ > kept.capacity && capacity_ <= SPARE_DOUBLES) {
        std::swap(buffer_, kept.buffer);
        std::swap(capacity_, kept.capacity);
    }
    std::free(buffer_);
}

}  // namespace mt
