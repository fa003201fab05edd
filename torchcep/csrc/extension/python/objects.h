// Python's objects, numbers and functions in C++, on the stable ABI.
#pragma once

#include <Python.h>

#include <exception>
#include <tuple>
#include <utility>
#include <vector>

// An attribute's name. It is interned once, since a new string would miss the cache of its type.
#define TORCHCEP_NAME(name)                                          \
  [] {                                                               \
    static PyObject* const text = PyUnicode_InternFromString(#name); \
    return text;                                                     \
  }()

namespace torchcep {

// Thrown once Python's exception has been set.
struct PythonError {};

template <class... Values>
void require(bool holds, const char* format, Values... values) {
  if (!holds) PyErr_Format(PyExc_ValueError, format, values...), throw PythonError{};
}

// Owns one reference.
class Object {
 public:
  explicit Object(PyObject* made = Py_NewRef(Py_None)) : object_(made ? made : throw PythonError{}) {}
  Object(const Object& other) : object_(Py_NewRef(other.object_)) {}
  Object& operator=(Object other) { return std::swap(object_, other.object_), *this; }
  ~Object() { Py_DECREF(object_); }

  PyObject* get() const { return object_; }
  bool is_given() const { return object_ != Py_None; }
  Object attribute(PyObject* name) const { return Object(PyObject_GetAttr(object_, name)); }

  template <class... Objects>
  Object call(PyObject* method, const Objects&... arguments) const {
    return Object(PyObject_CallMethodObjArgs(object_, method, arguments.get()..., nullptr));
  }

 private:
  PyObject* object_;
};

// `make` gives a new reference for each item.
template <class Items, class Make>
Object tuple_of(const Items& items, const Make& make) {
  const Object tuple(PyTuple_New(std::size(items)));
  for (size_t place = 0; place < std::size(items); ++place) PyTuple_SetItem(tuple.get(), place, make(items[place]));
  return PyErr_Occurred() ? throw PythonError{} : tuple;
}

// Each type that a bound function takes has an overload of `convert`.
inline void convert(const Object& object, Object& same) { same = object; }

template <class Number, class = std::enable_if_t<std::is_arithmetic_v<Number>>>
void convert(const Object& object, Number& number) {
  number =
      std::is_integral_v<Number> ? Number(PyLong_AsLongLong(object.get())) : Number(PyFloat_AsDouble(object.get()));
  if (number == Number(-1) && PyErr_Occurred()) throw PythonError{};
}

// A named tuple stays as it is, since its own way to an item goes through Python.
inline Object as_tuple(const Object& sequence) {
  return PyTuple_Check(sequence.get()) ? sequence : Object(PySequence_Tuple(sequence.get()));
}

inline Object item_of(const Object& tuple, size_t place) {
  return Object(Py_NewRef(PyTuple_GetItem(tuple.get(), place)));
}

template <class Item>
void convert(const Object& sequence, std::vector<Item>& items) {
  const Object tuple = as_tuple(sequence);
  items.resize(PyTuple_Size(tuple.get()));
  for (size_t place = 0; place < items.size(); ++place) convert(item_of(tuple, place), items[place]);
}

// Converts a sequence's items, one for each field.
template <class... Fields>
void unpack(const Object& sequence, Fields&... fields) {
  const Object tuple = as_tuple(sequence);
  require(PyTuple_Size(tuple.get()) == sizeof...(fields), "Expected %zu values.", sizeof...(fields));
  [[maybe_unused]] size_t place = 0;
  (convert(item_of(tuple, place++), fields), ...);
}

template <class... Arguments>
Object call_with(Object (*function)(Arguments...), const Object& given) {
  std::tuple<std::decay_t<Arguments>...> arguments;
  std::apply([&](auto&... each) { unpack(given, each...); }, arguments);
  return std::apply(function, arguments);
}

// The entry in a module's table for a C++ function.
template <auto function>
PyMethodDef bound(const char* name) {
  const PyCFunction entry = [](PyObject*, PyObject* arguments) -> PyObject* {
    try {
      return Py_NewRef(call_with(function, Object(Py_NewRef(arguments))).get());
    } catch (const PythonError&) {
      return nullptr;
    } catch (const std::exception&) {
      return PyErr_NoMemory();
    }
  };
  return {name, entry, METH_VARARGS, nullptr};
}

}  // namespace torchcep
