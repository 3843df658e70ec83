// Dense matrix types, and the Eigen operations that are slow to compile, instantiated once.
#pragma once

#include <Eigen/Core>
#include <cmath>
#include <complex>
#include <limits>
#include <optional>

namespace qef {

using Eigen::Index;
using Complex = std::complex<double>;
using Matrix = Eigen::MatrixXd;
using Vector = Eigen::VectorXd;
using CMatrix = Eigen::MatrixXcd;
using CVector = Eigen::VectorXcd;
using RowMatrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using CView = Eigen::Ref<const CMatrix>;

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kPi = 3.14159265358979323846;

inline double square(double x) { return x * x; }
// For `unaryExpr`. With AVX-512, Eigen's own logarithm makes GCC 12 warn of its own header.
inline constexpr auto kLog = [](double x) { return std::log(x); };

// a b, a b* and a* b.
CMatrix times(const CView& a, const CView& b);
CMatrix times_adjoint(const CView& a, const CView& b);
CMatrix adjoint_times(const CView& a, const CView& b);

// a b for real matrices.
Matrix real_times(const Matrix& a, const Matrix& b);

// [Re a, Im a], and back.
Matrix split(const CView& a);
CMatrix join(const Matrix& parts);

Matrix real_solve(const Matrix& a, const Matrix& b);
// Overwrites [W, R] with [anything, W⁻¹ R], by Gauss–Jordan elimination on panels of columns. Nearly all of
// it is matrix products, which run several times faster than the triangular solves of an LU factorisation.
void gauss_jordan(Matrix& M);
// a⁻¹ b by that method, whose error is as small as that of `real_solve`, but not its residual.
Matrix quick_solve(const Matrix& a, const Matrix& b);

struct Decomposition {
  CMatrix unitary;
  CMatrix triangular;
};
Decomposition thin_qr(const CMatrix& a);  // a = U T, for a tall matrix

struct Eigensystem {
  Vector values;  // ascending
  CMatrix vectors;
};
Eigensystem hermitian_eigensystem(const CMatrix& a);
Vector hermitian_eigenvalues(const CMatrix& a);

struct PositiveDefinite {
  double log_determinant;
  CMatrix inverse;
};
// Factors a Hermitian matrix, or returns nothing if it is not positive definite. `excess` is its diagonal
// less one: with it, the logarithm keeps its relative accuracy for a matrix near the identity.
std::optional<PositiveDefinite> factor_positive(const CMatrix& a, const Vector& excess);

}  // namespace qef
