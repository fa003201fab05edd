// C++17 has no name for pi, and M_PI is POSIX's.
#pragma once

namespace torchcep {

constexpr double kPi = 3.14159265358979323846;

}  // namespace torchcep
