#include "factor/factorisation.hpp"

#include <algorithm>
#include <array>
#include <stdexcept>

#include "factor/balance.hpp"

namespace qef {
namespace {

// The largest multipliers with which two poles are decoupled. Small blocks are fast and keep narrow lines
// accurate; the stricter limits are for systems whose modal terms would cancel.
constexpr std::array kLimits{1e5, 1e3, 30.0};
// Only a form this accurate overrules one that found an unstable pole.
constexpr double kOverrule = 1e-6;

}  // namespace

Factorised factorise(const Matrix& A, const Matrix& B, const Matrix& C, double tolerance,
                     double largest_limit, int threads) {
  // A limit whose own round-off can exceed the tolerance comes last.
  std::array limits = kLimits;
  if (limits[0] * kEpsilon > tolerance) std::rotate(limits.begin(), limits.begin() + 1, limits.end());
  Factorised result;
  bool doubted = false;
  Vector first_scale;
  for (const bool alternative : {false, true}) {
    const Vector scale = balance(A, B, C, alternative);
    if (alternative && scale == first_scale) break;
    first_scale = scale;
    std::optional<BalancedSystem> system;
    try {
      system.emplace(A, B, C, scale);
    } catch (const std::range_error&) {
      if (alternative) break;
      throw;
    }
    for (size_t k = 0; k < limits.size(); ++k) {
      if (limits[k] > largest_limit) continue;
      ModalForm form(*system, limits[k], threads);
      if (const auto pole = form.unstable_pole()) {
        result.unstable_pole = *pole, doubted = true;
        // A pole in a block can be round-off in a poor scaling, so the other one is heard too.
        if (!result.stable && form.decoupled()) return result;
        break;
      }
      const auto energy = form.energy();
      if (doubted && !(energy.noise <= square(kOverrule) * energy.total)) continue;
      if (!result.stable || energy.noise < result.stable->energy.noise)
        result.stable.reset(
            new Factorisation{scale, std::move(form), energy, int(alternative * limits.size() + k)});
      if (energy.noise <= square(tolerance) * energy.total) return result;
    }
  }
  return result;
}

}  // namespace qef
