// Which poles of a closed loop are sharp lines, and how near each is to its wall.
#pragma once

#include "slide/residues.hpp"
#include "step/trial.hpp"

namespace qef {

// A line's term leaves out what varies across it, which is about this share of its curvature at most.
constexpr double kNarrow = 0.02;

// Gives a pole's r in a basis of the fields that all share.
using Drive = std::function<CMatrix(const Residues&)>;

// Those of the `simple` poles that are far narrower than their distance to the controller's poles and to all
// that is no line, by rising frequency. Lines may be near each other. `poles` has one of each conjugate pair.
std::vector<Residues> choose_lines(std::vector<Residues> simple, const CVector& poles,
                                   const CVector& controller_poles, const Drive& drive);

// The top of a line, as the trial's nodes show it. Figures are in the line's half-width, or its square.
struct Top {
  // Whether the background is far towards the threshold itself.
  bool crowded() const;
  // θσ, given that of the line's classical term.
  double load(double estimate) const;

  double height;          // 1 − det Δ
  double background = 1;  // det Δ beside the line
  double margin = 0;      // what takes the place of γ² − θσ. It is zero if the line's own term will do.
  double offset = 0;      // from the centre
};

// `centre` and `decay` are the pole's.
Top top_of_line(const Trial& trial, const Frequency& centre, double decay);

}  // namespace qef
