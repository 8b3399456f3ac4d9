"""The decorators and bit operations that all Numba kernels share.

The few uses of Numba's internals come first. They only make our kernels compile or run faster, and
each applies to one of our own functions at a time, so other code that uses Numba is unaffected.
Each is also optional: where a release of Numba lacks what it needs, the kernels are compiled in
the ordinary way and give the same results.
"""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic, is_jitted
from numpy.typing import NDArray

# What a changed or missing internal raises. Numba's registry of passes checks with ``assert``.
_CHANGED_INTERNALS = (ImportError, AttributeError, TypeError, AssertionError)

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

ONE = np.uint64(1)
ZERO = np.uint64(0)

# These are LLVM's function attributes. Most of our loops have few iterations, so unrolling them
# would only slow compilation down.
_SMALL_CODE, _OWN_BODY = "optsize", "noinline"


def known_flags(**flags: bool) -> dict[str, bool]:
    """Those of some undocumented ``njit`` flags that this Numba has."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in flags.items() if hasattr(CPUTargetOptions, name)}


def _ignore_literals(dispatcher: Any) -> None:
    """Stop Numba from compiling another copy of a function for each constant passed to it."""
    try:
        specialise, unliteral = dispatcher.get_call_template, numba.types.unliteral
    except AttributeError:
        return
    dispatcher.get_call_template = lambda arguments, keywords: specialise(
        tuple(map(unliteral, arguments)), keywords
    )


@cache
def compiler_option(attribute: str | None) -> dict[str, type]:
    """The ``njit`` option that announces compilation and adds an LLVM function attribute."""
    try:
        from numba.core.compiler import CompilerBase, DefaultPassBuilder

        default_pipeline = DefaultPassBuilder.define_nopython_pipeline
    except _CHANGED_INTERNALS:
        return {}

    class Compiler(CompilerBase):
        def define_pipelines(self) -> list[Any]:
            _announce_compilation()  # A kernel that is loaded from disk never gets here.
            pipeline = default_pipeline(self.state)
            if attribute is None:
                return [pipeline]
            try:
                usual, ours = _lowering_passes(attribute)
                pipeline.passes = [
                    (ours if step is usual else step, name) for step, name in pipeline.passes
                ]
                pipeline.finalize()
            except _CHANGED_INTERNALS:
                return [default_pipeline(self.state)]
            return [pipeline]

    return {"pipeline_class": Compiler}


@cache
def _lowering_passes(attribute: str) -> tuple[type, type]:
    """Numba's pass that emits LLVM code, and a variant that gives the function an attribute."""
    from numba.core.compiler_machinery import register_pass
    from numba.core.lowering import Lower
    from numba.core.typed_passes import NativeLowering

    class LowerWithAttribute(Lower):
        def pre_lower(self) -> None:
            super().pre_lower()
            if (function := getattr(self, "function", None)) is not None:
                function.attributes.add(attribute)

    @register_pass(mutates_CFG=True, analysis_only=False)
    class LoweringWithAttribute(NativeLowering):
        _name = f"pennylane_ht_{attribute}"
        lowering_class = LowerWithAttribute

    return NativeLowering, LoweringWithAttribute


@cache
def _announce_compilation() -> None:
    """Tell the user, once, why the first call is slow."""
    print(
        "pennylane-ht: compiling its kernels. This happens once per install "
        "and takes up to about 30 s.",
        file=sys.stderr,
        flush=True,
    )


_FLAGS = {"nogil": True, "error_model": "numpy"} | known_flags(_nrt=False, no_cfunc_wrapper=True)


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls; it is cached on disk and releases the GIL.

    Kernels allocate nothing. The caller passes in every array, which lets Numba drop the
    reference counting that would otherwise dominate their inner calls.
    """
    return _compile_outer(function)


def large_kernel(function: _Function) -> _Function:
    """Compile a kernel that is built from subkernels."""
    return _compile_outer(function, _SMALL_CODE)


def subkernel(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return _compile_inner(function, **compiler_option(_SMALL_CODE))


def inlined(function: _Function) -> _Function:
    """Compile a subkernel so small or so hot that a call would cost more than its body."""
    return _compile_inner(function, **compiler_option(_SMALL_CODE), **known_flags(forceinline=True))


def vectorised(function: _Function) -> _Function:
    """Compile a subkernel whose loops are long enough to gain from vector instructions."""
    return _compile_inner(function, **compiler_option(_OWN_BODY))


def pasted(function: _Function) -> _Function:
    """Paste a subkernel into its only caller.

    Numba optimises a function again inside each of its callers, so a layer of calls above large
    kernels costs seconds of compilation.
    """
    return _compile_inner(function, inline="always")


def _compile_outer(function: _Function, attribute: str | None = None) -> _Function:
    _stamp(function)
    options = _FLAGS | compiler_option(attribute)
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # There is no writable cache folder, so every process compiles.
        return cast(_Function, numba.njit(**options)(function))


def _compile_inner(function: _Function, **options: object) -> _Function:
    _stamp(function)
    dispatcher = numba.njit(**options, **_FLAGS, **known_flags(no_cpython_wrapper=True))(function)
    _ignore_literals(dispatcher)
    return cast(_Function, dispatcher)


def _stamp(function: Callable[..., Any]) -> None:
    """Name a kernel after its source, and the callees and constants that it uses.

    Numba's cache looks only at the kernel's own file, and would miss a change to any other.
    """
    source = Path(function.__code__.co_filename)
    digest = hashlib.sha256(source.read_bytes() if source.is_file() else b"")
    for name in function.__code__.co_names:
        used = function.__globals__.get(name)
        if isinstance(used, int | float | np.generic | np.ndarray):
            digest.update(np.asarray(used).tobytes())
        elif used is not None and is_jitted(used):
            digest.update(used.py_func.__qualname__.encode())
    function.__qualname__ += "_" + digest.hexdigest()[:8]


@intrinsic
def popcount(_context: Any, _word: Any) -> Any:
    """The number of set bits of a 64-bit word."""

    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.int64(numba.uint64), generate


@intrinsic
def lowest_bit(_context: Any, _word: Any) -> Any:
    """The position of the lowest set bit of a 64-bit word."""

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], target.get_constant(numba.boolean, False))

    return numba.int64(numba.uint64), generate
