// What a Program holds; see program.cpp.
#pragma once

#include "objects.hpp"

namespace mt {

struct ValueStep {
    Loop real, complex;
    int inputs;
    u32 out, a, b;
};

struct Definition : Recurrence {
    std::vector<std::pair<u32, double>> constants;
    std::vector<ValueStep> values;
    bool real = true, complex = true;  // every value has such a loop
    bool watch_underflow = false;
    Held held;
    PyObject* irregular = nullptr;
};

struct ProgramObject {
    PyObject_HEAD
    vectorcallfunc call;
    Definition* definition;
};

}  // namespace mt
