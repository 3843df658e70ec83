cmake_minimum_required(VERSION 3.18...4.0)
project(qefcontrol LANGUAGES CXX)

option(QEF_OPENMP "Use OpenMP if the compiler has it" ON)
option(QEF_WERROR "Turn warnings on, and into errors" OFF)
option(QEF_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
option(QEF_WIDE_AVX2 "Give the avx2 module the lanes and tiles of avx512, to test them without AVX-512" OFF)
set(QEF_INSTRUCTION_SETS "baseline;avx2;avx512" CACHE STRING "The modules to build; baseline is always built")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang|IntelLLVM")
  message(FATAL_ERROR "qefcontrol needs the vector extensions of GCC or Clang. Set CXX to one of them.")
endif()

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
function(ask_python result code)
  execute_process(COMMAND "${Python_EXECUTABLE}" -c "${code}" OUTPUT_VARIABLE answer
                  OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  set(${result} "${answer}" PARENT_SCOPE)
endfunction()
ask_python(pybind11_hint "import pybind11; print(pybind11.get_cmake_dir())")
find_package(pybind11 CONFIG REQUIRED HINTS "${pybind11_hint}")

if(NOT Eigen3_DIR)
  set(Eigen3_DIR "$ENV{Eigen3_DIR}")
endif()
if(Eigen3_DIR)
  # No other place is searched, so that a mistyped folder is an error and not the pinned Eigen.
  set(eigen_places PATHS "${Eigen3_DIR}" NO_DEFAULT_PATH)
else()
  ask_python(eigen_hint
             "from importlib.metadata import distribution as d; print(d('cmeel-eigen').locate_file('cmeel.prefix'))")
  set(eigen_places HINTS "${eigen_hint}")
endif()
find_package(Eigen3 CONFIG REQUIRED ${eigen_places})
if(Eigen3_VERSION VERSION_LESS 3.4)
  message(FATAL_ERROR "qefcontrol needs Eigen 3.4 or later, but ${Eigen3_DIR} has ${Eigen3_VERSION}.")
endif()
message(STATUS "Found Eigen ${Eigen3_VERSION}: ${Eigen3_DIR}")

if(QEF_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
endif()

set(sources
    balance bindings block_kernel compensated decouple dense lane_algebra lane_product modal_form node_sum packed_product
    parallel peaks phase power_series real_products schur series_batch series_kernel single_product spectral_kernel
    transfer)
list(TRANSFORM sources REPLACE "(.+)" "cpp/\\1.cpp")
# Error-free sums and products break if the compiler fuses their operations.
set_source_files_properties(cpp/compensated.cpp PROPERTIES COMPILE_OPTIONS -ffp-contract=off
                                                           SKIP_PRECOMPILE_HEADERS ON)
# Python.h has to come before any standard header. The bindings do no arithmetic, and compile faster with -O1.
set_source_files_properties(cpp/bindings.cpp PROPERTIES COMPILE_OPTIONS -O1 SKIP_PRECOMPILE_HEADERS ON)

# One module for each instruction set. Each exports its entry point alone, so that no inline function built
# for one set can stand in for another's.
function(add_core name)
  set(target _core_${name})
  Python_add_library(${target} MODULE WITH_SOABI ${sources})
  target_link_libraries(${target} PRIVATE pybind11::headers Eigen3::Eigen)
  target_precompile_headers(${target} PRIVATE <Eigen/Core>)
  target_compile_definitions(${target} PRIVATE QEF_MODULE=${target} EIGEN_DONT_PARALLELIZE EIGEN_MPL2_ONLY)
  target_compile_options(${target} PRIVATE -fno-math-errno ${ARGN})
  set_target_properties(${target} PROPERTIES CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
  if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
    set(exports "${CMAKE_CURRENT_BINARY_DIR}/${target}.map")
    file(CONFIGURE OUTPUT "${exports}" CONTENT "{ global: PyInit_${target}; local: *; };")
    target_link_options(${target} PRIVATE "LINKER:--version-script=${exports}")
  endif()
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # Complex products are inlined, without the library call that sorts infinities from NaNs.
    target_compile_options(${target} PRIVATE -fcx-fortran-rules)
  endif()
  if(QEF_OPENMP AND OpenMP_CXX_FOUND)
    target_link_libraries(${target} PRIVATE OpenMP::OpenMP_CXX)
  endif()
  if(QEF_WERROR)
    target_compile_options(${target} PRIVATE -Wall -Wextra -Wshadow -Werror)
    if(name STREQUAL "avx512" AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
      # GCC 12 warns of the undefined operands in its own AVX-512 header.
      target_compile_options(${target} PRIVATE -Wno-maybe-uninitialized)
    endif()
  endif()
  if(QEF_SANITIZE)
    target_compile_options(${target} PRIVATE -O1 -g1 -UNDEBUG -fsanitize=address,undefined
                                             -fno-sanitize-recover=all)
    target_link_options(${target} PRIVATE -fsanitize=address,undefined)
  endif()
  install(TARGETS ${target} LIBRARY DESTINATION qefcontrol)
endfunction()

add_core(baseline)

include(CheckCXXSourceCompiles)
set(avx2_flags -mavx2 -mfma)
set(avx512_flags ${avx2_flags} -mavx512f -mavx512dq -mavx512vl)
if(QEF_WIDE_AVX2)
  list(APPEND avx2_flags -DQEF_LANES=8 -Wno-psabi)
endif()
foreach(name avx2 avx512)
  if(name IN_LIST QEF_INSTRUCTION_SETS)
    list(JOIN ${name}_flags " " CMAKE_REQUIRED_FLAGS)
    check_cxx_source_compiles("#ifndef __x86_64__\n#error\n#endif\nint main() {}" QEF_HAS_${name})
    if(QEF_HAS_${name})
      add_core(${name} ${${name}_flags})
    endif()
  endif()
endforeach()
