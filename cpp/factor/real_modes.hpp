// The modes of a real matrix in real arithmetic: afresh, or from those of a matrix nearby.
#pragma once

#include <vector>

#include "base/lapack.hpp"

namespace qef {

// a = V S W, where S is block diagonal with real poles and blocks [[α, β], [−β, α]], and W = V⁻¹.
struct RealModes {
  // Nothing, if the QR iteration fails. W is not finite if the matrix is defective.
  static std::optional<RealModes> of(const Matrix& a);
  // Newton's method from these modes, whose work is matrix products. Nothing, if `a` is too far off.
  std::optional<RealModes> moved_to(const Matrix& a, int threads) const;

  // The same modes, where the state is multiplied by `factors`.
  RealModes rescaled(const Vector& factors) const;
  // The largest condition number of a pole.
  double condition() const;

  Matrix S, V, W;
};

// The poles of such an S, and the changes of basis that leave them alone.
class Gauge {
 public:
  struct Mode {
    Index first;
    bool paired;
    Complex pole;

    Index states() const { return 1 + paired; }
  };

  explicit Gauge(const Matrix& S);

  // The X for which S X − X S is the part of M that moves no pole; or the adjoint of that map.
  Matrix operator()(const Panel& M, bool adjoint) const;

  std::vector<Mode> modes;

 private:
  CMatrix apart_, across_;  // 1 / (p − q) and 1 / (p − conj q), or zero where that is the same pole
};

}  // namespace qef
