# The torchcep C library.
# In a project of your own: add_subdirectory(THIS_FOLDER), and link to the target torchcep.
cmake_minimum_required(VERSION 3.16)

option(BUILD_SHARED_LIBS "Build a shared library" OFF)
option(TORCHCEP_WASM "Build torchcep.wasm with Emscripten" OFF)

if(TORCHCEP_WASM AND NOT CMAKE_TOOLCHAIN_FILE)
  execute_process(COMMAND em-config EMSCRIPTEN_ROOT OUTPUT_VARIABLE emscripten OUTPUT_STRIP_TRAILING_WHITESPACE)
  if(NOT emscripten)
    message(FATAL_ERROR "TORCHCEP_WASM needs Emscripten, and em-config is not on the PATH.")
  endif()
  set(CMAKE_TOOLCHAIN_FILE "${emscripten}/cmake/Modules/Platform/Emscripten.cmake")
endif()

project(torchcep LANGUAGES C CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "torchcep uses the vector types of GCC and Clang. With Visual Studio, pass -T ClangCL.")
endif()

# Spelled out, so that sources which an older export left behind are not built.
set(sources
  src/common/no_threads.cpp
  src/fused/kernels.cpp
  src/fused/plan.cpp
  src/fused/schedule.cpp
  src/library/file.cpp
  src/library/interface.cpp
  src/resample/blocks.cpp
  src/resample/polyphase.cpp
  src/stream/stream.cpp
  src/tail/backward_schedule.cpp
  src/tail/batch.cpp
  src/tail/graph.cpp
  src/tail/nodes.cpp
  src/tail/ranking.cpp
  src/tail/schedule.cpp
)

if(TORCHCEP_WASM)
  add_executable(torchcep ${sources})
  target_compile_options(torchcep PRIVATE -msimd128 -fwasm-exceptions)
  target_link_options(torchcep PRIVATE -O3 -fwasm-exceptions --no-entry -sSTANDALONE_WASM -sALLOW_MEMORY_GROWTH
                      -sEXPORTED_FUNCTIONS=_malloc,_free)
  set_target_properties(torchcep PROPERTIES SUFFIX .wasm)
  # The build folder can then be served as it is.
  foreach(name index.html torchcep.mjs frontend.tcep)
    if(EXISTS "${PROJECT_SOURCE_DIR}/${name}")
      configure_file(${name} ${name} COPYONLY)
    endif()
  endforeach()
else()
  add_library(torchcep ${sources})
  # Linked under -ffast-math, a shared library makes its whole process flush subnormal numbers to zero.
  target_link_options(torchcep PRIVATE $<$<NOT:$<BOOL:${MSVC}>>:-fno-fast-math>)
  if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
    add_executable(example example.c)
    target_link_libraries(example PRIVATE torchcep)
  endif()
endif()

# The kernels are many times slower unless they are optimised, so they are in any build type.
# A parent project's -ffast-math would change their results, so it is switched off again.
set(flags -O3 -fno-fast-math -fno-math-errno -ffp-contract=fast)
if(MSVC)
  list(TRANSFORM flags PREPEND /clang:)
endif()
target_compile_options(torchcep PRIVATE ${flags})
target_compile_features(torchcep PRIVATE cxx_std_17)
target_include_directories(torchcep INTERFACE "${PROJECT_SOURCE_DIR}")
set_target_properties(torchcep PROPERTIES
  CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON POSITION_INDEPENDENT_CODE ON)
