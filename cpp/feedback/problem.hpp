// A plant with its weights, and a controller.
#pragma once

#include <array>
#include <memory>
#include <mutex>

#include "base/dense.hpp"

namespace qef {

class OpenLoop;

// If the detectors may turn, C and D have three times as many rows: the record y, and its first two
// derivatives in the angles. After a turn by φ the record is y + y′ sin φ + y″ (1 − cos φ).
struct Problem {
  // The plant's own modal form, which is made on first use. It is null if there is no accurate one.
  std::shared_ptr<const OpenLoop> open_loop(int threads) const;

  struct Memo {
    std::once_flag once;
    std::shared_ptr<const OpenLoop> open_loop;
  };

  Matrix A, B, C, D, E, S, K;
  std::unique_ptr<Memo> memo = std::make_unique<Memo>();
};

struct Gains {
  Matrix a, b, c;
};

// 𝒜 = [[A, E c], [b C, a]], ℬ = [B; b D] and 𝒞 = [S, K c].
std::array<Matrix, 3> closed_loop(const Problem& problem, const Gains& gains);

}  // namespace qef
