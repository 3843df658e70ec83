// The BLAS and LAPACK that SciPy carries, for the work of order N³. They are several times faster than
// Eigen's on large matrices, cost nothing to compile, and add nothing to link. The caller holds BLAS to one
// thread, and `threads` here deals the columns of a result to OpenMP.
#pragma once

#include <functional>

#include "base/dense.hpp"

namespace qef {

// Must be called once, before anything else here. `find` returns the address of a routine of "blas" or
// "lapack".
void load_lapack(const std::function<void*(const char* library, const char* routine)>& find);

// Whether a factor enters as it is, or as its conjugate transpose.
enum Op : char { kPlain = 'N', kAdjoint = 'C' };

// A window onto a real matrix in column-major order.
struct Panel {
  Panel(const double* first, Index height, Index width, Index step)
      : data(const_cast<double*>(first)), rows(height), cols(width), stride(step) {}
  Panel(const Matrix& a) : Panel(a.data(), a.rows(), a.cols(), a.rows()) {}
  Panel block(Index i, Index j, Index height, Index width) const {
    return {data + i + j * stride, height, width, stride};
  }
  Panel columns(Index j, Index width) const { return block(0, j, rows, width); }

  double* data;
  Index rows, cols, stride;
};

// out = op(a) op(b) + keep · out.
void gemm(const Panel& out, const Panel& a, Op op_a, const Panel& b, Op op_b, double keep = 0);

// op(a) op(b).
Matrix real_gemm(const Panel& a, Op op_a, const Panel& b, Op op_b, int threads = 1);
CMatrix complex_gemm(const CView& a, Op op_a, const CView& b, Op op_b, int threads = 1);
// The same for real matrices or expressions, on one thread.
inline Matrix product_of(const Matrix& a, const Matrix& b, Op op_a = kPlain, Op op_b = kPlain) {
  return real_gemm(a, op_a, b, op_b);
}

// The first `count` rows of a⁻¹.
CMatrix inverse_rows(const CMatrix& a, Index count, int threads);

// Overwrites S with its Schur form. If `sorted`, stable eigenvalues come first. Returns their number, or −1.
Index real_schur(Matrix& S, Matrix& Q, bool sorted);

// a = U T U*.
Decomposition schur(const CMatrix& a);

// The eigenvalues of a general matrix, which is balanced first. They are NaN if the method fails.
// A complex pair has the real and the imaginary part of its first one's vector.
CVector real_eigenvalues(Matrix a, Matrix* vectors = nullptr, Matrix* left_vectors = nullptr);
CVector complex_eigenvalues(CMatrix a);

// Those of a symmetric matrix, rising. It is overwritten, `with_vectors` by its eigenvectors.
Vector symmetric_eigenvalues(Matrix& a, bool with_vectors);

// Solves T X + X Tᵀ = R for a real Schur form T.
Matrix quasi_triangular_lyapunov(const Matrix& T, Matrix R);

// A square upper triangular R with Rᵀ R = aᵀ a.
Matrix triangular_factor(const Panel& a);

// Overwrites the lower triangle of a symmetric matrix with its Cholesky factor, or returns false if it has
// none.
bool factor_cholesky(Matrix& a);
// Solves with the matrix whose factor that is.
Vector solve_cholesky(const Matrix& factor, Vector right);

// a = U diag(values) Vᵀ for a square matrix, with falling values. They are NaN if the method fails.
struct Singular {
  Matrix U, V_transposed;
  Vector values;
};
Singular singular(Matrix a);

}  // namespace qef
