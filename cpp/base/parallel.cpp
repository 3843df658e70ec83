#include "base/parallel.hpp"

#include <algorithm>
#include <exception>

#ifdef _OPENMP
#include <omp.h>
#ifndef _WIN32
#include <pthread.h>
#endif
#endif

namespace qef {
namespace {

// About ten times what it costs to wake a thread.
constexpr double kFlopsPerThread = 4e6;

std::atomic<bool> forked{false};
#if defined(_OPENMP) && !defined(_WIN32)
[[maybe_unused]] const int fork_handler = pthread_atfork(nullptr, nullptr, [] { forked = true; });
#endif

}  // namespace

bool Member::proceed() {
  if (index_ == 0 && execution_.poll) {
    const auto now = std::chrono::steady_clock::now();
    if (now - polled_ > std::chrono::milliseconds(100)) {
      polled_ = now;
      execution_.poll();
    }
  }
  return !stopped_;
}

#ifdef _OPENMP
bool has_openmp() { return true; }
int available_threads() { return forked ? 1 : omp_get_max_threads(); }
#else
bool has_openmp() { return false; }
int available_threads() { return 1; }
#endif

int team_size(const Execution& execution, long tasks, double flops) {
  if (forked || !has_openmp()) return 1;
  const double worthwhile = std::min<double>(tasks, tasks * flops / kFlopsPerThread);
  return static_cast<int>(std::max(1.0, std::min<double>(execution.threads, worthwhile)));
}

void run_team([[maybe_unused]] int size, const Execution& execution,
              const std::function<void(Member&)>& work) {
  std::atomic<bool> stopped{false};
#ifdef _OPENMP
  if (size > 1) {
    std::exception_ptr failure;
    std::atomic_flag failed = ATOMIC_FLAG_INIT;
#pragma omp parallel num_threads(size)
    {
      try {
        Member member(omp_get_thread_num(), omp_get_num_threads(), execution, stopped);
        work(member);
      } catch (...) {
        stopped = true;
        if (!failed.test_and_set()) failure = std::current_exception();
      }
    }
    if (failure) std::rethrow_exception(failure);
    return;
  }
#endif
  Member member(0, 1, execution, stopped);
  work(member);
}

void for_each_task(const Execution& execution, long tasks, double flops,
                   const std::function<void(long, int)>& work) {
  run_team(team_size(execution, tasks, flops), execution, [&](Member& member) {
    for (long task = member.index(); task < tasks && member.proceed(); task += member.size())
      work(task, member.index());
  });
}

void split_range(int threads, long size, double flops, const std::function<void(long, long)>& work) {
  const Execution execution{threads, nullptr};
  const long parts = team_size(execution, size, kAwake * flops);
  if (parts == 1) return work(0, size);
  for_each_task(execution, parts, kFlopsPerThread * parts, [&](long part, int) {
    work(size * part / parts, size * (part + 1) / parts - size * part / parts);
  });
}

}  // namespace qef
