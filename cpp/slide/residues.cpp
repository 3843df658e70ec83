#include "slide/residues.hpp"

namespace qef {
namespace {

// A line is apart from a pole at so many times its own half-width.
constexpr double kApart = 10;
// Enough to find a direction that dominates. One that does not is as good as its rivals.
constexpr int kPowerIterations = 6;

}  // namespace

Residues Residues::mirrored() const {
  Residues image = *this;
  const Index half = r.cols() / 2;
  image.r << r.rightCols(half).conjugate(), r.leftCols(half).conjugate();
  image.l = l.conjugate(), image.u = u.conjugate(), image.v = v.conjugate();
  image.centre = {-centre.anchor, -centre.offset};
  return image;
}

void Background::add(const Residues& other, const Residues& own) {
  const double apart = (own.centre.anchor - other.centre.anchor) + (own.centre.offset - other.centre.offset);
  if (square(apart) + square(other.decay - own.decay) <= square(kApart * own.decay)) return;
  const Complex inverse = 1.0 / Complex(other.decay, apart);
  for (Index j = 0; j < other.v.rows(); ++j)
    T2.col(j) += (inverse * other.v(j)) * other.l, T4.col(j) += (inverse * other.v(j)) * other.u;
  for (Index i = 0; i < other.u.rows(); ++i) {
    const Complex factor = inverse * other.u(i);
    for (Index j = 0; j < T3.cols(); ++j) T3(i, j) += factor * other.r(j);
  }
}

void magnify(double theta, double least, CMatrix& l, Background& rest) {
  const CMatrix& F = rest.F;
  Index column = 0;
  if (!(F.colwise().squaredNorm().maxCoeff(&column) > 0)) return;
  CMatrix left = F.col(column), right;
  for (int iteration = 0; iteration < kPowerIterations; ++iteration)
    right = adjoint_times(F, left), right.normalize(), left = times(F, right);
  const double more = 1 / std::sqrt(std::max(1 - theta * left.squaredNorm(), least)) - 1;
  left.normalize();
  for (CMatrix* seen : {&l, &rest.T2}) *seen += more * times(left, adjoint_times(left, *seen));
  for (CMatrix* driven : {&rest.r, &rest.T3}) *driven += more * times_adjoint(times(*driven, right), right);
}

}  // namespace qef
