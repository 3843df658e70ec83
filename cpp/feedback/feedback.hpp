// A closed loop that is never factorised: it is closed at each frequency, around the plant's own modal form.
//
// With G from the fields and H from the commands, each to V and to the record y, a controller K gives
// F = G + H (I − K H_y)⁻¹ K G_y. Beside a pole of the plant that the loop has moved far, these terms cancel.
// So each node estimates its round-off, and the caller turns to the closed loop's factorisation if that is
// large.
#pragma once

#include "feedback/open_loop.hpp"
#include "frequency/spectra.hpp"

namespace qef {

class Feedback final : public Spectra {
 public:
  // Null if the modal forms cannot tell whether the loop is stable, or cannot be trusted at zero frequency.
  static std::shared_ptr<Feedback> close(const Problem& problem, const Gains& gains,
                                         const Execution& execution);

  Feedback(std::shared_ptr<const OpenLoop> open, const OpenForm& form);

  CVector poles() const;
  bool stable() const { return poles().real().maxCoeff() < 0; }
  // The squared gain at the poles' frequencies, which is roughly its largest. The search ends at `enough`.
  double peak(double enough = kInfinity) const;

  Index outputs() const override { return plant->weighted(); }
  Index fields() const override { return plant->fields(); }
  double node_flops() const override;
  std::function<std::unique_ptr<Reader>()> readers(double theta) const override;
  Sample sample(double theta, const Frequency& frequency) const override;
  // It has no adjoint.
  NodeSum sum(double theta, const NodesView& nodes, Kernel kernel, bool with_adjoint, double tolerance,
              const Execution& execution) const override;

  const std::shared_ptr<const OpenLoop> plant;
  const Modes controller;
  const CMatrix gains;  // its `Modes::residues`, in the plant's units
  std::vector<Point> roots;
};

// The closing of the loop at a batch of points.
struct Closure {
  explicit Closure(const OpenLoop& plant);

  // Sets `inverse`, `driven` and `spread`, from `K` and `open`, to which it adds the direct term.
  void close(const OpenLoop& plant);
  // out = factor (G + spread G_y), where G is a response of all outputs.
  void apply(const View& out, const View& G, double factor) const;

  LaneMatrix K, dK, open;  // the last is H
  LaneMatrix inverse;      // (I − K H_y)⁻¹
  LaneMatrix driven;       // from an added command: T₂ above T₄
  LaneMatrix spread;       // driven K
};

// With the records, its results have those as further rows, in the plant's units.
class FeedbackReader final : public Reader {
 public:
  FeedbackReader(const Feedback& loop, double theta, bool with_records);

  // The `rows` are those of V, whatever is given.
  View evaluate(const Frequency* frequencies, double tolerance, Index rows) override;
  View whole(const Frequency* frequencies) override;
  // Sets `closure` alone.
  void close(const Frequency* frequencies);

  Closure closure;  // at the last frequencies

 private:
  View whole_as_closed(const Frequency* frequencies);
  // Returns the trace of θΦ, and sets `noise` to what it is for a response without round-off of the spectra.
  Lane judge(const View& open, const View& closed);

  const Feedback& loop_;
  const OpenLoop& plant_;
  const double root_;  // √(θ/2)
  const Index rows_;
  TermTable::Reading reading_;
  Lane controller_variance_{};
  LaneMatrix factor_, open_{0, 0}, whole_{0, 0};
};

}  // namespace qef
