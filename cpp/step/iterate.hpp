// The model of the cost between two trials, at one controller.
//
// On each plant the model is the sum over the trial's nodes of Re Tr(Q* (slope + 𝓗(Q) / 2)). It is quadratic
// in Q, but Q is that of the controller exactly. That takes the controller's own poles and residues, or its
// Schur form, and no closed loop.
#pragma once

#include "step/pole_residue.hpp"

namespace qef {

// The controller's matrices as one, [[a, b], [c, 0]], change by left · y · right.
struct Frame {
  Matrix left, right;

  Matrix lift(const Panel& y, int threads) const;
  // The adjoint of `lift`.
  Matrix lower(const Matrix& gradient, int threads) const;
};

Matrix block_diagonal(const Matrix& first, const Matrix& second);

// The lane matrix as a real one in column-major order: each of its rows is a column.
inline Panel panel(const View& a) {
  return {reinterpret_cast<const double*>(a.data), 2 * kLanes * a.cols, a.rows, 2 * kLanes * a.stride};
}

inline Lane stiffened(const Lane& weight, double stiffness) {
  return weight > 0 ? weight + stiffness : weight;
}

// How far some nodes are from resolving a closed loop's poles, from the phase that its characteristic
// polynomial has gained at each: the largest second difference. A pole that crosses the axis between two
// nodes makes it about two. It is infinite if the phase winds, as it does for a pole that has crossed by far.
double wobble_of(const std::vector<Complex>& phases);
// Up to this wobble, a rule still has a digit or two.
constexpr double kMaxWobble = 0.7;

// Some batches of one trial, side by side, so that they share one matrix product.
struct Slab {
  const Batch* batches;
  Index count, plant;
  // dQ = outputs* · change · inputs, for a change of the controller's matrices in the Iterate's `frame`.
  // Poles and residues need these only for a Metric, and have the `basis` of a PoleResidue instead.
  LaneMatrix inputs{0, 0}, outputs{0, 0}, basis{0, 0};
  LaneMatrix K{0, 0}, Q{0, 0};
  LaneMatrix left{0, 0}, right{0, 0};  // dQ = left* dK right: (I + Q T₄)* and (I − T₄ δK)⁻¹
  LaneMatrix pull{0, 0};               // the model's gradient in Q, times the weights
  LaneMatrix phase{0, 0};  // that of the closed loop's characteristic polynomial over the trial's open loop's

  bool curved() const { return batches->curvature.has_value(); }
  // One batch's columns of a matrix that spans the slab.
  View operator()(const View& all, Index batch) const {
    const Index width = unsigned(all.cols) / unsigned(count);
    return all.columns(batch * width, width);
  }
};

class Iterate {
 public:
  // The controller of the trials themselves.
  Iterate(const Trials& trials, Gains controller, const Execution& execution);
  // Another one, of any order, with its detectors turned by `turn`. `base` is an Iterate of the first kind,
  // and `near` one whose state has the same basis, if there is any.
  Iterate(const Iterate& base, Gains controller, Vector turn, const Iterate* near = nullptr);

  double level() const { return values.maxCoeff<Eigen::PropagateNaN>(); }
  // The largest `wobble_of` the phase that each plant's nodes have gained since `reference`.
  double wobble(const Iterate& reference) const;
  // For an Iterate of the first kind, from the trials alone: each plant's slope in the logarithm of the
  // controller's gain, and the largest |Tr T₄ K|, which is large where that gain moves a pole by many widths.
  Vector by_gain() const;
  double peak() const;

  // Must be called before what follows, and before `Slab::left` is read.
  void linearise();
  // Must be called before a curved slab's `inputs` and `outputs` are read.
  void add_signals();
  // Directions are vectors in a Frame: the entries of y, by columns, and then the angles if those are free.
  Frame compose(const Frame& coordinates) const;
  Vector gradient(const Frame& composed, Index plant) const;
  // The Gauss–Newton matrix of the plants, summed with `shares`, times a direction. `stiffness` is added to
  // the weight of each node. If `rough`, each node has only `Curvature::apply_roughly`.
  Vector curve(const Frame& composed, const Vector& direction, const Vector& shares, double stiffness,
               bool rough = false) const;
  // Whether that saves much.
  bool has_many_terms() const;

  const Trials& trials;
  const Execution& execution;
  const Gains gains;
  const Vector angles;  // empty unless they are free
  Vector values;        // the model on each plant
  Vector doubts;        // the likely error that the rule makes in each
  double strain =
      0;  // the largest second-order term at a node, which must stay near one for the model to hold
  double roughness = 0;  // the relative error of a rough curvature in the second-order terms
  std::vector<Slab> slabs;
  // From the controller's own basis to that of the slabs, and the inverses of its two blocks for the state.
  Frame frame;
  Matrix left_inverse, right_inverse;

 private:
  struct Work;

  void factorise(const Iterate* near);
  void respond(Slab& slab, Work& work) const;
  void set_signals(Slab& slab) const;
  // A change of the controller's matrices, as `push` takes it.
  struct Change {
    Matrix matrices;
    RowMatrix terms;
  };
  // Sets each batch's `work.Q` to dQ.
  void push(const Slab& slab, const Change& change, Work& work) const;
  // Adds to `work` the adjoint of that map, of these d × r matrices.
  void pull(const Slab& slab, const View& of_Q, Work& work) const;
  Matrix total(const Work* works, Index count) const;
  void evaluate(const Iterate* base);
  Vector lower(const Frame& composed, const Matrix& whole) const;
  double slab_flops() const;

  bool is_base_, linearised_ = false, has_signals_ = false;
  Matrix S_, b_, c_;  // in the basis of S_; b_ serves the whole record, with its derivatives in the angles
  Matrix backwards_;  // the S of the output side
  std::optional<RealModes> modes_;    // in the controller's own basis, if S_ is block diagonal
  std::optional<PoleResidue> modal_;  // if the ports are few as well
  std::vector<Matrix> gradients_;
};

}  // namespace qef
