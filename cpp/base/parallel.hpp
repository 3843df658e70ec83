// The one place where OpenMP is used.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>

namespace qef {

// How a long computation may run. `poll` is called now and then on the calling thread, and may throw.
struct Execution {
  int threads = 1;
  std::function<void()> poll;
};

// Work on large matrices follows other such work closely, and finds the threads awake. So its flops count so
// many times when a team is sized.
constexpr double kAwake = 4;

// One thread's view of its team.
class Member {
 public:
  Member(int index, int size, const Execution& execution, std::atomic<bool>& stopped)
      : index_(index), size_(size), execution_(execution), stopped_(stopped) {}

  int index() const { return index_; }
  int size() const { return size_; }
  void stop() { stopped_ = true; }
  // False once any member has stopped or thrown.
  bool proceed();

 private:
  int index_, size_;
  const Execution& execution_;
  std::atomic<bool>& stopped_;
  std::chrono::steady_clock::time_point polled_ = std::chrono::steady_clock::now();
};

bool has_openmp();

// The default number of threads. It is one in a forked child, where the parent's thread pool is gone.
int available_threads();

// The size of the team that is worth starting for `tasks` tasks of about `flops` each.
int team_size(const Execution& execution, long tasks, double flops);

// Runs `work` on up to `size` threads. The first exception is rethrown outside the parallel region.
void run_team(int size, const Execution& execution, const std::function<void(Member&)>& work);

// Calls work(task, thread) for each of `tasks` tasks of about `flops`. They are dealt to the threads in turn.
void for_each_task(const Execution& execution, long tasks, double flops,
                   const std::function<void(long, int)>& work);

// Calls work(first, count) on parts of the range from 0 to `size`, whose items take `flops` each.
void split_range(int threads, long size, double flops, const std::function<void(long, long)>& work);

}  // namespace qef
