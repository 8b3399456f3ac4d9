"""Our use of Numba leaves other code alone, and survives a Numba without the private parts."""

import sys

import numba
import numpy as np
import pytest
from numba.core import compiler, cpu, event, typed_passes

import pennylane_ht as ht
from pennylane_ht.core import jit


def test_other_code_compiles_as_it_would_without_us(capsys):
    assert ht.group_terms
    jit._announce_compilation.cache_clear()
    # As with SymPy's lambdify, this function belongs to no module.
    foreign = numba.njit(eval("lambda t: t**2 + 1", {}))
    assert foreign(2.0) == 5
    assert "optsize" not in foreign.inspect_llvm(foreign.signatures[0])
    assert capsys.readouterr().err == ""
    listeners = [listener for group in event._registered.values() for listener in group]
    assert not [x for x in listeners if type(x).__module__.startswith("pennylane_ht")]


def compile_a_kernel():
    """The LLVM code of a kernel that uses each decorator, after checking its result."""

    @jit.inlined
    def bits(word):
        return jit.popcount(word)

    @jit.vectorised
    def total(words, start):
        count = start
        for word in words:
            count += bits(word)
        return count

    @jit.subkernel
    def twice(words):
        return total(words, 0) + total(words, 1)

    assert numba.njit(lambda words: twice(words))(np.array([7, 1 << 63], np.uint64)) == 9
    return twice.inspect_llvm(twice.signatures[0])


@pytest.fixture
def fresh():
    """Forget what was found out about this Numba, before and after a test that changes it."""
    jit.compiler_option.cache_clear()
    yield
    jit.compiler_option.cache_clear()


def test_our_kernels_are_tuned_and_announced_once(fresh, capsys):
    jit._announce_compilation.cache_clear()
    assert "optsize" in compile_a_kernel()
    assert capsys.readouterr().err.count("compiling its kernels") == 1


@pytest.mark.parametrize("missing", ["lowering pass", "pass registry", "pipeline"])
def test_kernels_work_on_a_numba_that_lacks_a_private_part(fresh, monkeypatch, missing):
    numba.njit(lambda: 0)()  # Numba's own lazy imports must not meet the gap.
    monkeypatch.setattr(jit, "_lowering_passes", jit._lowering_passes.__wrapped__)
    if missing == "lowering pass":
        monkeypatch.delattr(typed_passes, "NativeLowering")
    elif missing == "pass registry":
        monkeypatch.setitem(sys.modules, "numba.core.compiler_machinery", None)
    else:
        monkeypatch.delattr(compiler, "CompilerBase")
    assert "optsize" not in compile_a_kernel()


def test_only_flags_that_numba_has_are_passed(monkeypatch):
    assert jit.known_flags(forceinline=True, no_such_flag=True) == {"forceinline": True}
    monkeypatch.delattr(cpu, "CPUTargetOptions")
    assert jit.known_flags(forceinline=True) == {}


LIMIT = 1


def test_a_changed_constant_gives_a_kernel_a_new_name_in_the_cache(monkeypatch):
    def name():
        return jit.subkernel(lambda: LIMIT).py_func.__qualname__

    before = name()
    assert name() == before
    monkeypatch.setitem(globals(), "LIMIT", 2)
    assert name() != before
