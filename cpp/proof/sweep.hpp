// Covers a line Re s = constant with bands on which no member of a drifting family has a pole.
//
// Poles move continuously with the parameters. So if the nominal loop has all of its poles to the left of
// such a line, every member has.
#pragma once

#include "base/parallel.hpp"
#include "proof/drifting_loop.hpp"

namespace qef {

// A frequency that could not be cleared, and the member that is most in doubt there.
struct Doubt {
  double frequency;
  bool touched;   // whether that member has a pole there, as far as the bounds can tell
  Vector shifts;  // NaN for the resonances that hardly matter
  double gain;
};

// The rising `cuts` divide the line into stretches. Returns the first doubt in each, so none if the line is
// clear.
std::vector<Doubt> sweep_line(const DriftingLoop& loop, const std::vector<double>& cuts,
                              const Execution& execution);

}  // namespace qef
