// Runs a kernel on several threads, without the GIL, and stops it on Ctrl-C.
//
// Threads last for one call. That costs some 30 microseconds, and leaves no pool that a fork could
// break or that would compete with the threads of BLAS.
#pragma once

#include <nanobind/nanobind.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <memory>
#include <system_error>
#include <thread>
#include <vector>

#include "dispatch.h"

namespace lowdim {

// Memory that is allocated as these starts on a cache line.
struct alignas(64) Line {
  char bytes[64];
};

struct Work {
  Index n_items;
  double cost;  // Of one item: very roughly, the numbers it touches.
  int max_threads;
  Index scratch_bytes = 0;
  Index most_grains = 32;  // In one slice. Ctrl-C is noticed between slices.
  Index least_grains = 2;  // For each thread.
};

template <class Job>
void run(Kernel<Job> kernel, const Job& job, Work work) {
  constexpr double kSliceCost = 1 << 18;
  constexpr auto kSignalInterval = std::chrono::milliseconds(100);
  const Index grain = Index(std::max(1.0, kSliceCost / std::max(1.0, work.cost)));
  const int n_threads = int(std::max<Index>(
      1, std::min<Index>(work.n_items / grain / work.least_grains, work.max_threads)));

  std::vector<std::unique_ptr<Line[]>> scratch(n_threads);
  // Pages apart, or one core's prefetcher would keep stealing the lines that another writes.
  const Index gap = n_threads > 1 ? 2 * 4096 : 0;
  for (auto& lines : scratch) lines.reset(new Line[(work.scratch_bytes + gap + 63) / 64]);

  std::atomic<Index> next{0};
  auto do_slice = [&](int worker) {
    // Slices start long, so that threads stream through memory and fault in different pages, and
    // get shorter, so that threads finish together.
    const Index left = work.n_items - next.load(std::memory_order_relaxed);
    const Index size = std::clamp<Index>(left / (4 * n_threads), grain, work.most_grains * grain);
    const Index begin = next.fetch_add(size);
    if (begin >= work.n_items) return false;
    kernel(job, {begin, std::min(begin + size, work.n_items), worker, scratch[worker].get()});
    return true;
  };

  bool interrupted = false;
  {
    nanobind::gil_scoped_release release;
    std::vector<std::thread> threads;
    threads.reserve(n_threads - 1);
    try {
      for (int worker = 1; worker < n_threads; ++worker) {
        threads.emplace_back([&, worker] {
          while (do_slice(worker)) {
          }
        });
      }
    } catch (const std::system_error&) {
      // The system has no more threads to give; those that started share the work.
    }
    auto checked = std::chrono::steady_clock::now();
    while (do_slice(0)) {
      const auto now = std::chrono::steady_clock::now();
      if (now - checked < kSignalInterval) continue;
      checked = now;
      nanobind::gil_scoped_acquire acquire;
      interrupted = PyErr_CheckSignals() != 0;
      if (interrupted) next = work.n_items;
    }
    for (auto& thread : threads) thread.join();
  }
  if (interrupted) throw nanobind::python_error();
}

}  // namespace lowdim
