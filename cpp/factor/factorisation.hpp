// The modal form of a stable system, in the scaling and with the blocks that give it the least round-off.
#pragma once

#include <memory>

#include "factor/modal_form.hpp"

namespace qef {

struct Factorisation {
  Vector scale;  // the state is diag(scale) times the balanced state
  ModalForm form;
  ModalForm::Energy energy;
  int attempt;  // its place among the forms that are tried, from zero

  // A rough upper bound on the squared gain.
  double peak() const { return energy.terms / -form.poles().real().maxCoeff(); }
};

struct Factorised {
  std::shared_ptr<Factorisation> stable;  // null unless A is Hurwitz
  Complex unstable_pole;
};

// Forms are tried until the round-off in F, relative in the H₂ norm, is below `tolerance`, and the best is
// kept. `largest_limit` rules out those with larger multipliers. Throws std::range_error for rates beyond
// 1e±60.
Factorised factorise(const Matrix& A, const Matrix& B, const Matrix& C, double tolerance,
                     double largest_limit, int threads);

}  // namespace qef
