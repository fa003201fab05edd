cmake_minimum_required(VERSION 3.16)
project(spotter LANGUAGES C CXX)

set(EXPORT "" CACHE PATH "The folder with the exported front-end and model.h")
add_subdirectory("${EXPORT}" torchcep)

add_executable(spot spot.c)
target_compile_options(spot PRIVATE -O2)
target_link_libraries(spot PRIVATE torchcep m)
