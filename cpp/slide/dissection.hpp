// A trial's closed loop, taken apart into its sharp lines and the rest.
#pragma once

#include "slide/lines.hpp"

namespace qef {

class Dissection {
 public:
  virtual ~Dissection() = default;

  // What each of up to kLanes lines sees, from `first` on. Those that are `crowded` get F too.
  virtual std::vector<Background> backgrounds(Index first, const std::vector<bool>& crowded) = 0;
  // Sets T₄ to that of the loop with each line widened by `kNarrow` of its distance. It is then smooth across
  // each, but keeps their tails.
  virtual void blur(const Frequency* frequencies, const View& T4) = 0;

  std::vector<Residues> lines;  // by rising frequency
  CVector broad;                // the other poles
  std::unique_ptr<Taps> taps;   // of the whole loop, at the trial's θ
};

// For a trial with a `factorisation`, and for one with a `feedback`.
std::unique_ptr<Dissection> dissect_factorised(const Problem& problem, const Trial& trial,
                                               const CVector& controller_poles);
std::unique_ptr<Dissection> dissect_by_modes(const Trial& trial, const CVector& controller_poles,
                                             const Execution& execution);

}  // namespace qef
