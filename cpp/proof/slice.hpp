// All the loop gains that a drifting plant can have within a band of frequencies.
#pragma once

#include <vector>

#include "proof/enclosure.hpp"

namespace qef {

struct Span {
  double middle() const { return (low + high) / 2; }
  double half() const { return (high - low) / 2; }

  double low, high;
};

// One pole's term t = 1 / (decay + i y), which runs along an arc of a circle as its detuning y varies. That
// is y = offset − pull · shift, give or take `blur`, for the relative shift of one resonance.
struct Arc {
  Complex at(double y) const { return Complex(decay, -y) / (square(decay) + square(y)); }
  // The centre and the radius of a disc that holds the terms of a span of y.
  std::pair<Complex, double> disc(const Span& y) const;
  double largest(const Span& y) const;
  double shift_at(double y) const { return (offset - y) / pull; }
  Span detunings(const Span& shifts) const;

  Index resonance;  // negative for a pole that stays where it is
  double pull, decay, offset, blur;
};

// What is left of the ranges: a span of y for each arc, and one of the reciprocal of the gain.
struct Cell {
  std::vector<Span> detunings;
  Span attenuation;
};

// The loop gain is rest + Σ t · seen.col(k) · driven.row(k) over the arcs. A member has a pole in the band
// only if its attenuation is an eigenvalue of that.
struct Slice {
  // The two parts of a cell on either side of one arc's detuning y. Other arcs of that resonance follow.
  std::pair<Cell, Cell> split(const Cell& cell, Index arc, double y) const;

  Discs rest, seen, driven;
  std::vector<Arc> arcs;
  Cell whole;
};

// What a test makes of a slice. Unless it is clear, the rest describes the member that is most in doubt.
struct Exclusion {
  enum Outcome {
    kClear,
    kTouched,   // no division of the ranges would help: a member has a pole there, as far as the discs tell
    kUndecided  // the budget has run out
  };

  Outcome outcome = kClear;
  long cells = 0;                                  // how many were tested
  std::vector<std::pair<Index, double>> shifts{};  // of the resonances that matter
  double attenuation = 1;
};

}  // namespace qef
