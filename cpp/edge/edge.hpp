// A closed loop's resolvent along the edge of stability: the imaginary axis, or the unit circle.
#pragma once

#include "base/nodes.hpp"
#include "factor/modal_form.hpp"

namespace qef {

// The values of s that these values of w stand for: w itself or, with a period, exp(s dt) − 1.
CVector in_s(const CVector& w, double dt);

// (w − A)⁻¹ = V (w − T)⁻¹ W at w = iλ or, for a sampled loop x ↦ x + A x, at w = exp(iλ dt) − 1. Any response
// is a weighted sum of the terms, which are the entries of (w − T)⁻¹ that are not zero. A is the closed loop
// without its latency, which enters each response as the factor z^−latency on the command.
class Edge {
 public:
  // `form` is that of A − shift I, in the state x / scale. `drive` is how an addition to the command enters
  // the state, and `command` what the state asks for. In continuous time dt is zero.
  Edge(const ModalForm& form, const Vector& scale, double shift, Matrix drive, Matrix command, double dt,
       int latency);

  // A block of T with more than one pole. The terms above its diagonal begin at `first_term`, column by
  // column.
  struct Block {
    Index start, size, first_term;
    double spread;  // T is known there to ε times this
  };

  Index order() const { return V.rows(); }
  Index terms() const { return Index(places.size()); }
  // The sum in a frequency is not rounded, which keeps narrow lines sharp.
  void terms_at(const Frequency& frequency, Eigen::Ref<CVector> out) const;
  // A block's part of (w − T)⁻¹, from the terms.
  CMatrix resolvent(const Block& block, const CVector& values) const;
  // Frequencies from 0 on that resolve every response.
  std::vector<double> grid() const;

  const Matrix drive, command;
  const double dt;
  const int latency;
  const CMatrix V, W;
  std::vector<Block> blocks;
  std::vector<std::pair<Index, Index>> places;  // of each term in (w − T)⁻¹
  CVector poles;                                // with the latency, as values of s
  double growth_error = 0;                      // of the largest Re s, as far as the latency causes one
  double error;  // the relative error of the least accurate pole, beside its distance from the edge

 private:
  CMatrix T_;
  Vector detuning_;
};

}  // namespace qef
