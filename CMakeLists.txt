cmake_minimum_required(VERSION 3.18...4.0)
project(qefcontrol LANGUAGES CXX)

option(QEF_OPENMP "Use OpenMP if the compiler has it" ON)
option(QEF_WERROR "Turn warnings on, and into errors" OFF)
option(QEF_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
option(QEF_WIDE_AVX2 "Give the avx2 module the lanes and tiles of avx512, to test them without AVX-512" OFF)
option(QEF_UNITY "Compile groups of files as one, which shortens a clean build and lengthens a rebuild" OFF)
set(QEF_INSTRUCTION_SETS "native" CACHE STRING
    "The modules beside the baseline: native (this processor's best), all, or a list of avx2 and avx512")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang|IntelLLVM")
  message(FATAL_ERROR "qefcontrol needs the vector extensions of GCC or Clang. Set CXX to one of them; "
                      "on Windows, to clang-cl. See docs/installing.md.")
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
  if(APPLE AND NOT OpenMP_ROOT AND NOT DEFINED ENV{OpenMP_ROOT})
    # Apple's Clang has no OpenMP library, and Homebrew keeps its own off the search path.
    execute_process(COMMAND brew --prefix libomp OUTPUT_VARIABLE OpenMP_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE
                    ERROR_QUIET)
  endif()
  find_package(OpenMP COMPONENTS CXX)
  if(NOT OpenMP_CXX_FOUND)
    # pip hides this message, so the library repeats it on import.
    message(WARNING "OpenMP was not found: qefcontrol will use one thread. See docs/installing.md.")
    add_compile_definitions(QEF_OPENMP_MISSING)
  endif()
endif()

# clang-cl takes GCC's options only behind a prefix.
function(spell result)
  if(MSVC)
    list(TRANSFORM ARGN PREPEND "/clang:")
  endif()
  set(${result} ${ARGN} PARENT_SCOPE)
endfunction()
function(add_flags target)
  spell(flags ${ARGN})
  target_compile_options(${target} PRIVATE ${flags})
endfunction()
spell(light -O1)
spell(unfused -ffp-contract=off)

include(CheckCXXSourceCompiles)
function(compiles result code)
  spell(flags ${ARGN})
  list(JOIN flags " " CMAKE_REQUIRED_FLAGS)
  check_cxx_source_compiles("${code}\nint main() {}" ${result})
endfunction()
# Complex products are inlined, without the library call that sorts infinities from NaNs.
compiles(QEF_HAS_FORTRAN_RULES "" -fcx-fortran-rules)

set(cpp "${CMAKE_CURRENT_SOURCE_DIR}/cpp")
file(GLOB bindings CONFIGURE_DEPENDS cpp/*.cpp)
file(GLOB algebra CONFIGURE_DEPENDS cpp/base/*.cpp cpp/factor/*.cpp)
file(GLOB loops CONFIGURE_DEPENDS cpp/frequency/*.cpp cpp/kernel/*.cpp cpp/feedback/*.cpp cpp/step/*.cpp
     cpp/slide/*.cpp cpp/start/*.cpp)
file(GLOB analysis CONFIGURE_DEPENDS cpp/edge/*.cpp cpp/proof/*.cpp cpp/time/*.cpp)
# The inner products are always compiled one by one, so that nothing else bears on what is inlined in them.
file(GLOB products CONFIGURE_DEPENDS cpp/simd/*.cpp)
# Error-free sums and products break if the compiler fuses their operations.
set_source_files_properties(cpp/simd/compensated.cpp PROPERTIES COMPILE_OPTIONS ${unfused}
                                                                SKIP_PRECOMPILE_HEADERS ON)

# Sets `result` to the files of a group, or to one file that includes them all.
function(group_sources result target group)
  set(files ${${group}})
  if(QEF_UNITY)
    list(TRANSFORM files REPLACE "(.+)" "#include \"\\1\"\n")
    list(JOIN files "" includes)
    set(files "${CMAKE_CURRENT_BINARY_DIR}/${target}_${group}.cpp")
    file(CONFIGURE OUTPUT "${files}" CONTENT "${includes}" @ONLY)
  endif()
  set(${result} ${files} PARENT_SCOPE)
endfunction()

# One module for each instruction set. Each exports its entry point alone, so that no inline function built
# for one set can stand in for another's.
function(add_core name)
  set(target _core_${name})
  foreach(group algebra loops analysis bindings)
    group_sources(own_${group} ${target} ${group})
  endforeach()
  # Python.h has to come before any standard header. The bindings do no arithmetic, and compile faster with -O1.
  set_source_files_properties(${own_bindings} PROPERTIES COMPILE_OPTIONS ${light} SKIP_PRECOMPILE_HEADERS ON)
  if(QEF_UNITY AND name STREQUAL "baseline" AND baseline_is_spare)
    # So lightly optimised, GCC cannot always see that a value is set.
    set(quiet $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized>)
    set_source_files_properties(${own_algebra} ${own_loops} ${own_analysis}
                                PROPERTIES COMPILE_OPTIONS "${light};${quiet}" SKIP_PRECOMPILE_HEADERS ON)
  endif()
  # Of the copies of an inline function the linker keeps the first, so the least optimised come last.
  Python_add_library(${target} MODULE WITH_SOABI ${products} ${own_algebra} ${own_loops} ${own_analysis}
                     ${own_bindings})
  target_link_libraries(${target} PRIVATE pybind11::headers Eigen3::Eigen)
  target_include_directories(${target} PRIVATE cpp)
  target_precompile_headers(${target} PRIVATE <Eigen/Core>)
  target_compile_definitions(${target} PRIVATE QEF_MODULE=${target} EIGEN_DONT_PARALLELIZE EIGEN_MPL2_ONLY)
  add_flags(${target} -fno-math-errno ${ARGN})
  set_target_properties(${target} PROPERTIES CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
  if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
    set(exports "${CMAKE_CURRENT_BINARY_DIR}/${target}.map")
    file(CONFIGURE OUTPUT "${exports}" CONTENT "{ global: PyInit_${target}; local: *; };")
    target_link_options(${target} PRIVATE "LINKER:--version-script=${exports}")
  elseif(APPLE)
    target_link_options(${target} PRIVATE "LINKER:-exported_symbol,_PyInit_${target}")
  elseif(MINGW)
    # Python does not look for a module's libraries on the PATH. Eigen's templates overflow a plain object file.
    target_link_options(${target} PRIVATE -static)
    add_flags(${target} -Wa,-mbig-obj)
  endif()
  if(QEF_HAS_FORTRAN_RULES)
    add_flags(${target} -fcx-fortran-rules)
  endif()
  if(QEF_OPENMP AND OpenMP_CXX_FOUND)
    target_link_libraries(${target} PRIVATE OpenMP::OpenMP_CXX)
  endif()
  if(QEF_WERROR)
    add_flags(${target} -Wall -Wextra -Wshadow -Werror)
    if(name STREQUAL "avx512" AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
      # GCC 12 warns of the undefined operands in its own AVX-512 header.
      add_flags(${target} -Wno-maybe-uninitialized)
    endif()
  endif()
  if(QEF_SANITIZE)
    add_flags(${target} -O1 -g1 -UNDEBUG -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_link_options(${target} PRIVATE -fsanitize=address,undefined)
  endif()
  install(TARGETS ${target} LIBRARY DESTINATION qefcontrol)
endfunction()

set(wanted ${QEF_INSTRUCTION_SETS})
if(wanted STREQUAL "all" OR (wanted STREQUAL "native" AND CMAKE_CROSSCOMPILING))
  set(wanted avx2 avx512)
elseif(wanted STREQUAL "native")
  set(probe "${CMAKE_CURRENT_BINARY_DIR}/probe.cpp")
  file(CONFIGURE OUTPUT "${probe}" @ONLY CONTENT [[
#include <cstdio>
#include "@cpp@/base/processor.hpp"
int main() { std::fputs(qef::cpu_instruction_sets().back().c_str(), stdout); }
]])
  try_run(probe_status probe_built "${CMAKE_CURRENT_BINARY_DIR}" "${probe}" RUN_OUTPUT_VARIABLE wanted)
  if(NOT probe_built OR NOT probe_status EQUAL 0)
    message(FATAL_ERROR "The processor could not be probed. Pass -Ccmake.define.QEF_INSTRUCTION_SETS=all to pip.")
  endif()
endif()

set(avx2_flags -mavx2 -mfma)
if(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # GCC does not align the stack for AVX on Windows. An assembler that lacks this option gets the baseline alone.
  list(APPEND avx2_flags -Wa,-muse-unaligned-vector-move)
endif()
set(avx512_flags ${avx2_flags} -mavx512f -mavx512dq -mavx512vl)
if(QEF_WIDE_AVX2)
  list(APPEND avx2_flags -DQEF_LANES=8 -Wno-psabi)
endif()
list(REMOVE_ITEM wanted baseline)
foreach(name IN LISTS wanted)
  if(NOT DEFINED ${name}_flags)
    message(FATAL_ERROR "QEF_INSTRUCTION_SETS has '${name}'. Give native, all, or a list of baseline, avx2, avx512.")
  endif()
  compiles(QEF_HAS_${name} "#ifndef __x86_64__\n#error\n#endif" ${${name}_flags})
  if(QEF_HAS_${name})
    add_core(${name} ${${name}_flags})
    # Built for this machine, the baseline runs only on request, or if the installation moves to an older one.
    string(COMPARE EQUAL "${QEF_INSTRUCTION_SETS}" "native" baseline_is_spare)
  endif()
endforeach()
add_core(baseline)
