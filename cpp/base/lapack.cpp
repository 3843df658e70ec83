#include "base/lapack.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <stdexcept>
#include <vector>

#include "base/parallel.hpp"

namespace qef {
namespace {

// SciPy's LAPACK has integers of 32 or 64 bits. No integer array is read here, so the wider type serves both.
static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "qefcontrol needs a little-endian processor.");
using Int = std::int64_t;
// From this order on, `serial_blas` in Python holds BLAS to one thread.
constexpr Int kHeldOrder = 24;
using Select = Int (*)(double*, double*);
template <class T>
using Gemm = void (*)(const Op*, const Op*, const Int*, const Int*, const Int*, const T*, const T*,
                      const Int*, const T*, const Int*, const T*, T*, const Int*);

Gemm<double> dgemm;
Gemm<Complex> zgemm;
void (*dgees)(char*, char*, Select, Int*, double*, Int*, Int*, double*, double*, double*, Int*, double*, Int*,
              Int*, Int*);
void (*zgees)(char*, char*, void*, Int*, Complex*, Int*, Int*, Complex*, Complex*, Int*, Complex*, Int*,
              double*, Int*, Int*);
void (*dgeev)(char*, char*, Int*, double*, Int*, double*, double*, double*, Int*, double*, Int*, double*,
              Int*, Int*);
void (*zgeev)(char*, char*, Int*, Complex*, Int*, Complex*, Complex*, Int*, Complex*, Int*, Complex*, Int*,
              double*, Int*);
void (*dsyev)(char*, char*, Int*, double*, Int*, double*, double*, Int*, Int*);
void (*dtrsyl)(char*, char*, Int*, Int*, Int*, const double*, Int*, const double*, Int*, double*, Int*,
               double*, Int*);
void (*dgeqrt)(Int*, Int*, Int*, double*, Int*, double*, Int*, double*, Int*);
void (*dgesdd)(char*, Int*, Int*, double*, Int*, double*, double*, Int*, double*, Int*, double*, Int*, Int*,
               Int*);
void (*dpotrf)(char*, Int*, double*, Int*, Int*);
void (*dpotrs)(char*, Int*, Int*, const double*, Int*, double*, Int*, Int*);
void (*zgetrf)(Int*, Int*, Complex*, Int*, Int*, Int*);
void (*zgetrs)(char*, Int*, Int*, Complex*, Int*, Int*, Complex*, Int*, Int*);

template <class T>
void call(Gemm<T> routine, Op op_a, Op op_b, Int rows, Int cols, Int depth, const T* a, Int a_stride,
          const T* b, Int b_stride, T keep, T* out, Int stride) {
  if (rows == 0 || cols == 0) return;
  const T one = 1;
  a_stride = std::max<Int>(a_stride, 1), b_stride = std::max<Int>(b_stride, 1);
  routine(&op_a, &op_b, &rows, &cols, &depth, &one, a, &a_stride, b, &b_stride, &keep, out, &stride);
}

// From this size of `a` on, a product is taken column by column if at most this share of `b` is not zero.
constexpr Index kSparseSize = 128;
constexpr double kSparseShare = 0.05;

template <class T>
bool is_sparse(const T* b, Index height, Index width, Index stride) {
  const double most = kSparseShare * height * width;
  Index count = 0;
  for (Index j = 0; j < width && count <= most; ++j)
    count += std::count_if(b + j * stride, b + j * stride + height, [](const T& x) { return x != T(0); });
  return count <= most;
}

template <class Result, class T>
Result sparse_product(Index rows, Index cols, Index depth, const T* a, Index a_stride, const T* b,
                      Index b_stride, Op op_b) {
  Result out = Result::Zero(rows, cols);
  const bool plain = op_b == kPlain;
  for (Index j = 0; j < (plain ? cols : depth); ++j)
    for (Index i = 0; i < (plain ? depth : cols); ++i)
      if (const T x = b[i + j * b_stride]; x != T(0))
        out.col(plain ? j : i) +=
            (plain ? x : Eigen::numext::conj(x)) *
            Eigen::Map<const Eigen::Matrix<T, Eigen::Dynamic, 1>>(a + (plain ? i : j) * a_stride, rows);
  return out;
}

template <class Result, class T>
Result product(Gemm<T> routine, Index rows, Index cols, Index depth, const T* a, Index a_stride, Op op_a,
               const T* b, Index b_stride, Op op_b, int threads) {
  if (op_a == kPlain && std::min(rows, depth) >= kSparseSize &&
      (op_b == kPlain ? is_sparse(b, depth, cols, b_stride) : is_sparse(b, cols, depth, b_stride)))
    return sparse_product<Result>(rows, cols, depth, a, a_stride, b, b_stride, op_b);
  Result out(rows, cols);
  const double flops = 2.0 * square(sizeof(T) / sizeof(double)) * rows * depth;
  split_range(threads, cols, flops, [&](Index first, Index count) {
    call<T>(routine, op_a, op_b, rows, count, depth, a, a_stride, b + first * (op_b == kPlain ? b_stride : 1),
            b_stride, 0, out.data() + first * rows, rows);
  });
  return out;
}

}  // namespace

void load_lapack(const std::function<void*(const char*, const char*)>& find) {
  const auto load = [&](auto& routine, const char* library, const char* name) {
    routine = reinterpret_cast<std::remove_reference_t<decltype(routine)>>(find(library, name));
  };
  load(dgemm, "blas", "dgemm");
  load(zgemm, "blas", "zgemm");
  load(dgees, "lapack", "dgees");
  load(zgees, "lapack", "zgees");
  load(dgeev, "lapack", "dgeev");
  load(zgeev, "lapack", "zgeev");
  load(dsyev, "lapack", "dsyev");
  load(dtrsyl, "lapack", "dtrsyl");
  load(dgeqrt, "lapack", "dgeqrt");
  load(dgesdd, "lapack", "dgesdd");
  load(dpotrf, "lapack", "dpotrf");
  load(dpotrs, "lapack", "dpotrs");
  load(zgetrf, "lapack", "zgetrf");
  load(zgetrs, "lapack", "zgetrs");
}

void gemm(const Panel& out, const Panel& a, Op op_a, const Panel& b, Op op_b, double keep) {
  call(dgemm, op_a, op_b, out.rows, out.cols, op_a == kPlain ? a.cols : a.rows, a.data, a.stride, b.data,
       b.stride, keep, out.data, out.stride);
}

Matrix real_gemm(const Panel& a, Op op_a, const Panel& b, Op op_b, int threads) {
  return product<Matrix>(dgemm, op_a == kPlain ? a.rows : a.cols, op_b == kPlain ? b.cols : b.rows,
                         op_a == kPlain ? a.cols : a.rows, a.data, a.stride, op_a, b.data, b.stride, op_b,
                         threads);
}

CMatrix complex_gemm(const CView& a, Op op_a, const CView& b, Op op_b, int threads) {
  return product<CMatrix>(zgemm, op_a == kPlain ? a.rows() : a.cols(), op_b == kPlain ? b.cols() : b.rows(),
                          op_a == kPlain ? a.cols() : a.rows(), a.data(), a.outerStride(), op_a, b.data(),
                          b.outerStride(), op_b, threads);
}

CMatrix inverse_rows(const CMatrix& a, Index count, int threads) {
  Int n = a.rows(), info = 0;
  CMatrix factors = a, columns = CMatrix::Identity(n, count);
  std::vector<Int> pivots(n);
  zgetrf(&n, &n, factors.data(), &n, pivots.data(), &info);
  split_range(threads, count, 8.0 * n * n, [&](Index first, Int width) {
    char transposed = 'T';
    Int status = 0;
    // Some builds shift the pivots in place while they work.
    std::vector<Int> own = pivots;
    // OpenBLAS wakes its threads for any two columns, and the callers do not hold it for a small matrix.
    Int stride = n < kHeldOrder ? 1 : width;
    for (Index column = first; column < first + width; column += stride)
      zgetrs(&transposed, &n, &stride, factors.data(), &n, own.data(), columns.data() + column * n, &n,
             &status);
  });
  return columns.transpose();
}

Index real_schur(Matrix& S, Matrix& Q, bool sorted) {
  if (!S.allFinite()) return -1;
  char vectors = 'V', sort = sorted ? 'S' : 'N';
  Int n = S.rows(), stable = 0, size = 64 * n, info = 0;
  std::vector<double> real(n), imag(n), work(size);
  std::vector<Int> flags(n);
  // Columns an odd number of cache lines apart spread a row over the cache's sets.
  Int stride = (n + 7) / 8 * 8 | 8;
  Matrix form(stride, n), basis(stride, n);
  form.topRows(n) = S;
  const Select is_stable = [](double* re, double*) -> Int { return *re < 0; };
  dgees(&vectors, &sort, is_stable, &n, form.data(), &stride, &stable, real.data(), imag.data(), basis.data(),
        &stride, work.data(), &size, flags.data(), &info);
  S = form.topRows(n), Q = basis.topRows(n);
  return info ? -1 : stable;
}

Decomposition schur(const CMatrix& a) {
  char vectors = 'V', sort = 'N';
  Int n = a.rows(), sorted = 0, size = 64 * n, flags = 0, info = 0;
  Decomposition result{CMatrix(n, n), a};
  std::vector<Complex> values(n), work(size);
  std::vector<double> real_work(n);
  if (a.allFinite())
    zgees(&vectors, &sort, nullptr, &n, result.triangular.data(), &n, &sorted, values.data(),
          result.unitary.data(), &n, work.data(), &size, real_work.data(), &flags, &info);
  if (info || !a.allFinite()) throw std::runtime_error("A Schur decomposition did not converge.");
  return result;
}

Matrix triangular_factor(const Panel& a) {
  Int rows = std::max(a.rows, a.cols), cols = a.cols, band = std::min<Int>(cols, 32), info = 0;
  Matrix copy = Matrix::Zero(rows, cols);
  for (Index j = 0; j < cols; ++j) std::copy_n(a.data + j * a.stride, a.rows, &copy(0, j));
  // Its panels are factorised recursively, by matrix products, which suits a tall matrix.
  std::vector<double> reflectors(band * cols), work(band * cols);
  if (cols) dgeqrt(&rows, &cols, &band, copy.data(), &rows, reflectors.data(), &band, work.data(), &info);
  return copy.topRows(cols).triangularView<Eigen::Upper>();
}

CVector real_eigenvalues(Matrix a, Matrix* vectors, Matrix* left_vectors) {
  char left = left_vectors ? 'V' : 'N', right = vectors ? 'V' : 'N';
  const auto room = [&](Matrix* side) { return side ? side->setZero(a.rows(), a.rows()).data() : nullptr; };
  double *to_left = room(left_vectors), *to_right = room(vectors);
  Int n = a.rows(), size = 64 * n, info = !a.allFinite();
  Vector real(n), imaginary(n), work(size);
  if (n && !info)
    dgeev(&left, &right, &n, a.data(), &n, real.data(), imaginary.data(), to_left, &n, to_right, &n,
          work.data(), &size, &info);
  return info ? CVector::Constant(n, std::nan(""))
              : CVector(real.cast<Complex>() + Complex(0, 1) * imaginary);
}

CVector complex_eigenvalues(CMatrix a) {
  char none = 'N';
  Int n = a.rows(), one = 1, size = 4 * n, info = !a.allFinite();
  CVector values(n), work(size);
  Vector real_work(2 * n);
  if (n && !info)
    zgeev(&none, &none, &n, a.data(), &n, values.data(), nullptr, &one, nullptr, &one, work.data(), &size,
          real_work.data(), &info);
  return info ? CVector::Constant(n, std::nan("")) : values;
}

Vector symmetric_eigenvalues(Matrix& a, bool with_vectors) {
  char job = with_vectors ? 'V' : 'N', lower = 'L';
  Int n = a.rows(), size = 64 * n, info = !a.allFinite();
  Vector values(n), work(size);
  if (n && !info) dsyev(&job, &lower, &n, a.data(), &n, values.data(), work.data(), &size, &info);
  return info ? Vector::Constant(n, std::nan("")) : values;
}

Matrix quasi_triangular_lyapunov(const Matrix& T, Matrix R) {
  char plain = 'N', transposed = 'T';
  Int n = T.rows(), sign = 1, info = 0;
  double scale = 1;
  if (n) dtrsyl(&plain, &transposed, &sign, &n, &n, T.data(), &n, T.data(), &n, R.data(), &n, &scale, &info);
  return R / scale;
}

bool factor_cholesky(Matrix& a) {
  char lower = 'L';
  Int n = a.rows(), info = 0;
  if (!a.allFinite()) return false;
  if (n) dpotrf(&lower, &n, a.data(), &n, &info);
  return info == 0;
}

Vector solve_cholesky(const Matrix& factor, Vector right) {
  char lower = 'L';
  Int n = factor.rows(), one = 1, info = 0;
  if (n) dpotrs(&lower, &n, &one, factor.data(), &n, right.data(), &n, &info);
  return right;
}

Singular singular(Matrix a) {
  Int n = a.rows(), size = 4 * n * n + 80 * n, info = 0;
  Singular result{Matrix(n, n), Matrix(n, n), Vector(n)};
  std::vector<double> work(size);
  std::vector<Int> indices(8 * n);
  char all = 'A';
  const bool finite = a.allFinite();
  if (finite)
    dgesdd(&all, &n, &n, a.data(), &n, result.values.data(), result.U.data(), &n, result.V_transposed.data(),
           &n, work.data(), &size, indices.data(), &info);
  if (info || !finite) result.values.setConstant(std::nan(""));
  return result;
}

}  // namespace qef
