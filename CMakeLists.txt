cmake_minimum_required(VERSION 3.18...4.0)
project(lowdim LANGUAGES CXX)

option(LOWDIM_WERROR "Treat compiler warnings as errors" OFF)
option(LOWDIM_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(checks -Wall -Wextra -Wshadow)
if(LOWDIM_WERROR)
  list(APPEND checks -Werror)
endif()

nanobind_add_module(_native NOMINSIZE NB_SUPPRESS_WARNINGS
  native/bindings.cpp native/code_bindings.cpp native/codec.cpp native/store.cpp native/graph.cpp
  native/index.cpp native/ids.cpp native/dispatch.cpp)
if(LOWDIM_SANITIZE)
  list(APPEND checks -fsanitize=address,undefined -fno-sanitize-recover=all -g1)
  list(APPEND checks -O1)  # At -O3, the instrumented kernels take over a quarter of an hour to compile.
  target_link_options(_native PRIVATE -fsanitize=address,undefined)
endif()
target_compile_options(_native PRIVATE ${checks})
target_link_libraries(_native PRIVATE Threads::Threads)

# The same kernels, compiled once for each instruction set; dispatch.cpp picks one at run time.
function(add_kernels isa)
  add_library(kernels_${isa} OBJECT native/code_target.cpp)
  if(NOT isa MATCHES "avx512vnni|dotprod")
    target_sources(kernels_${isa} PRIVATE native/target.cpp)
  endif()
  target_compile_definitions(kernels_${isa} PRIVATE LOWDIM_TARGET=${isa})
  target_compile_options(kernels_${isa} PRIVATE
    -O3 ${checks} -ffp-contract=fast -fno-math-errno -fno-trapping-math ${ARGN})
  target_link_libraries(_native PRIVATE kernels_${isa})
endfunction()

add_kernels(baseline)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" LOWDIM_X86)
if(LOWDIM_X86)
  add_kernels(avx2 -mavx2 -mfma)
  set(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512bw -mavx512vl -mprefer-vector-width=512)
  add_kernels(avx512 ${avx512})
  add_kernels(avx512vnni ${avx512} -mavx512vnni)
endif()
check_cxx_symbol_exists(__aarch64__ "" LOWDIM_ARM)
if(LOWDIM_ARM)
  add_kernels(dotprod -march=armv8.2-a+dotprod)
endif()

install(TARGETS _native LIBRARY DESTINATION lowdim)
