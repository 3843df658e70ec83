// A plant on the axis, as the channels of one ModalSum.
//
// It gives the response to the commands, the spectra S± of the response to the fields, and the round-off of
// both. The spectra are those of the Gramian form, but a simple mode's own term is kept apart as a multiple
// of 1 / |iλ − pole|². So a mode of any Q keeps its digits far from its line, and it need not even be stable.
#pragma once

#include "feedback/modal_sum.hpp"

namespace qef {

class TermTable {
 public:
  // The outputs of `fields` are `weighted` rows of V, and then the records. `direct` is its direct term, and
  // `commands` holds the modal inputs of the commands.
  TermTable(const Modes& modes, const Transfer& fields, const Matrix& direct, const CMatrix& commands,
            Index weighted);

  // Something of V's rows, and the same of the records'.
  struct Pair {
    Lane weighted, recorded;
  };

  // One thread's workspace for a batch of frequencies.
  class Reading {
   public:
    explicit Reading(const TermTable& table);

    // Sets all that follows, but for `factor`.
    void evaluate(const Frequency* frequencies);
    // The Cholesky factors of S₊ and S₋, side by side. It needs `has_spectra`.
    View factor();

    LaneMatrix commands;                      // without a direct term
    Pair fields_variance, commands_variance;  // the squared round-off of the two responses
    Pair spectra_noise;                       // the error of an entry of the spectra

   private:
    const TermTable& table_;
    ModalSum::Sums sums_;
    LaneMatrix packed_, factor_;
  };

  bool has_spectra() const { return !rows_.empty(); }
  // The columns of `Reading::factor`.
  Index width() const { return 2 * rows_.size(); }
  double flops() const { return sum_.flops(); }

 private:
  void add_spectra(const Transfer& fields, const Matrix& direct);

  const Modes& modes_;
  const Index outputs_, weighted_, commands_;
  std::vector<Index> rows_;  // the outputs that have spectra: those that are not zero
  Index first_spectrum_, first_noise_;
  ModalSum sum_;
  CMatrix direct_spectrum_;
  double direct_power_;
};

}  // namespace qef
