// Real sums over the entries of a plant's resolvent on the axis, at a cost that hardly grows with their
// number.
//
// Each channel has a part that is even in λ and one that is odd. The axis is halved again and again into
// windows. In each, only the poles nearby keep their terms, and all others are one Chebyshev series.
#pragma once

#include "feedback/modes.hpp"

namespace qef {

class ModalSum {
 public:
  // The first `odd` channels have both parts, and the rest only an even one.
  ModalSum(const Modes& modes, Index channels, Index odd);

  // Adds Re(even (R₊ + R₋)) and Re(odd (R₊ − R₋)) to a channel, where R± is the place's entry at ±λ.
  void add(Index place, Index channel, Complex even, Complex odd);
  // Adds even (|R₊|² + |R₋|²) and odd (|R₊|² − |R₋|²).
  void add_power(Index place, Index channel, double even, double odd);
  // Must be called once, after all terms have been added.
  void make_windows();

  // One thread's workspace for a batch of frequencies.
  class Sums {
   public:
    explicit Sums(const ModalSum& sum);

    void evaluate(const Frequency* frequencies);

    std::vector<Lane> even, odd;

   private:
    friend class ModalSum;
    // Returns the number of rows that it has set.
    Index set_basis(const Modes::Selection& near, const Points& s);

    const ModalSum& sum_;
    std::vector<Lane> even_basis_, odd_basis_;
  };

  // Those of a typical node.
  double flops() const;

 private:
  // The tables have a column for each channel. Their rows are two for each simple mode, four for each place
  // in a block, and then one for each term of the series.
  struct Window {
    double middle, reach;
    Modes::Selection near;
    RowMatrix even, odd;
    std::vector<Window> halves;
  };

  std::vector<Index> rows_of(const Modes::Selection& selection) const;
  Window window(double middle, double reach, const Modes::Selection& candidates, Sums& work, int depth) const;

  const Modes& modes_;
  std::vector<Index> first_rows_;  // of each place
  Window whole_;                   // it has all modes and no series, and serves any frequency
};

}  // namespace qef
