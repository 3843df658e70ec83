// How a sharp line is driven and seen, and what it sees of the rest of its loop.
#pragma once

#include "base/nodes.hpp"

namespace qef {

// One simple pole's terms in the closed loop: F has l r, T₂ has l vᵀ, T₃ has u r and T₄ has u vᵀ, each over
// s − pole.
struct Residues {
  Complex pole() const { return {-decay, centre.anchor + centre.offset}; }
  // The terms of the conjugate pole.
  Residues mirrored() const;

  CMatrix l, r, u, v;
  double decay;
  Frequency centre;
  Index mode;  // its place among the loop's poles
  bool real;
  double distance = kInfinity;  // to all that is broad, if it is a line
};

// T₂, T₃ and T₄ at a line's centre, without the line itself; and F, if that was asked for. The fields may be
// in any basis, in which `r` is the line's own.
struct Background {
  // Adds another pole, unless it is so near that the two could meet: each would then hide the other.
  void add(const Residues& other, const Residues& own);

  CMatrix T2, T3, T4, r, F;
};

// Where the rest F of the loop is near the threshold itself, it magnifies a line: what sees the line, and
// what drives it, are each divided by √(I − θ F F*). Only F's strongest direction is taken. `least` is det Δ
// there, which bounds the eigenvalue if the classical one is too small.
void magnify(double theta, double least, CMatrix& l, Background& rest);

}  // namespace qef
