// What the files that define lowdim._native share.
#pragma once

#include <nanobind/nanobind.h>

#include <optional>

#include "dispatch.h"

namespace lowdim {

extern const Target* active;  // The instruction set in use.

// No argument is ever converted: a converted output would be a copy, and the result lost.
template <class>
constexpr bool kOptional = false;
template <class T>
constexpr bool kOptional<std::optional<T>> = true;

template <class T>
auto unconverted() {
  if constexpr (kOptional<T>) {
    return nanobind::arg().noconvert().none();
  } else {
    return nanobind::arg().noconvert();
  }
}

template <class Return, class... Args>
void define(nanobind::module_& m, const char* name, Return (*function)(Args...)) {
  m.def(name, function, unconverted<Args>()...);
}

template <class Kind, class Return, class... Args>
void define_method(nanobind::class_<Kind>& kind, const char* name,
                   Return (Kind::*method)(Args...)) {
  kind.def(name, method, unconverted<Args>()...);
}

void define_codes(nanobind::module_& m);
void define_store(nanobind::module_& m);
void define_codec(nanobind::module_& m);
void define_ids(nanobind::module_& m);
void define_graph(nanobind::module_& m);
void define_index(nanobind::module_& m);

}  // namespace lowdim
