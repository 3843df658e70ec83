#include "proof/slice.hpp"

#include <algorithm>

namespace qef {

std::pair<Complex, double> Arc::disc(const Span& y) const {
  // Up to a half circle, the chord is a diameter.
  if (y.low * y.high + square(decay) <= 0) return {0.5 / decay, (0.5 + 4 * kEpsilon) / std::abs(decay)};
  const Complex first = at(y.low), last = at(y.high);
  const double a = modulus(first), b = modulus(last);
  return {(first + last) / 2.0, y.half() * a * b + 8 * kEpsilon * (a + b)};
}

double Arc::largest(const Span& y) const { return 1 / modulus({decay, std::clamp(0.0, y.low, y.high)}); }

Span Arc::detunings(const Span& shifts) const {
  const double first = offset - pull * shifts.low, last = offset - pull * shifts.high;
  return {std::min(first, last) - blur, std::max(first, last) + blur};
}

std::pair<Cell, Cell> Slice::split(const Cell& cell, Index arc, double y) const {
  const Arc& own = arcs[arc];
  const auto part = [&](Span span) {
    Cell result = cell;
    const Span shifts{own.shift_at(span.low - own.blur), own.shift_at(span.high + own.blur)};
    for (size_t k = 0; own.resonance >= 0 && k < arcs.size(); ++k) {
      if (arcs[k].resonance != own.resonance) continue;
      const Span implied = arcs[k].detunings(shifts), old = cell.detunings[k];
      result.detunings[k] = {std::clamp(implied.low, old.low, old.high),
                             std::clamp(implied.high, old.low, old.high)};
    }
    result.detunings[arc] = span;
    return result;
  };
  return {part({cell.detunings[arc].low, y}), part({y, cell.detunings[arc].high})};
}

}  // namespace qef
