// A stand-in for the cost near some trials, which holds while sharp lines move by many times their width.
//
// It is a function of Q = δK (I − T₄ δK)⁻¹, where T₄ is that of the closed loop without its sharp lines. On
// each plant it sums terms for the lines, terms on a rule for all that is broad, and a part that is linear in
// Q. That part is the trial's own gradient less the terms', so the gradient at Q = 0 is the true one.
#pragma once

#include "slide/terms.hpp"

namespace qef {

class Surrogate {
 public:
  // The sites of one plant: lines from `first`, then the broad rule by rising frequency, then those of the
  // linear part.
  struct Plant {
    Index first, broad, linear, end;
    double value;
  };

  // `stability` is that of `LineTerm`. The last `limited` trials are of costs that are not minimised, but
  // must stay below a ceiling, as the mean square of a command must.
  Surrogate(const std::vector<const Problem*>& problems, const Trials& trials, Index limited,
            const CVector& controller_poles, double stability, const Execution& execution);

  Index commands() const { return sites[0].T4.cols; }
  Index records() const { return sites[0].T4.rows; }
  const LineTerm& line(Index site) const { return static_cast<const LineTerm&>(*terms[site]); }
  const NodeTerm& node(Index site) const { return static_cast<const NodeTerm&>(*terms[site]); }

  // Where the controller is read. A site's `slope` is its share of the linear part.
  std::vector<Batch> sites;
  std::vector<std::unique_ptr<Term>> terms;  // for each site, and null in the linear part
  std::vector<Plant> plants, limits;

 private:
  struct Loop;
  Batch& add_site(const Loop& loop, const Frequency* frequencies, std::unique_ptr<Term> term);
  void add_lines(Loop& loop, Index first, double stability);
  void add_broad_rule(Loop& loop);
  void add_linear_part(Loop& loop, Index first_line, const CVector& controller_poles);
};

}  // namespace qef
