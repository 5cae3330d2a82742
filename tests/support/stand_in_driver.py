"""Loads and launches kernels through NVIDIA's real bindings, on a driver that is ours.

The bindings ask `libcuda.so.1` for each function's address. Ours hands out the functions below,
with the signatures of cuda.h, and runs a launch on the emulator. Run it in a process of its own.
"""

import ctypes
import subprocess
import sys
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_ubyte, c_uint, c_void_p
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from rakempc.solvers import configure, family
from rakempc.solvers.backends import card_trial
from rakempc.solvers.backends.batches import surveyed
from rakempc.solvers.backends.cuda.card import CudaError
from rakempc.solvers.backends.cuda.kernel import kernel_for
from rakempc.solvers.backends.cuda.module import Grid

LIBRARY = """
void *(*look_up)(const char *);
int cuGetProcAddress_v2(const char *name, void **found, int version, long flags, int *status) {
    *found = look_up(name);
    return 0;
}
"""
STREAM, CONTEXT, LINKER, MODULE, FUNCTION, PROCESSORS, BINARY = 11, 22, 33, 44, 55, 3, b"\x7fELF\0!"
INVALID_PTX, OUT_OF_RESOURCES = 218, 701
ADDRESS, NUMBER = POINTER(c_void_p), POINTER(c_int)
functions, calls = {}, []
state = SimpleNamespace(contexts=[], refuses=None, emulator=None, log=None, faults=[])
binary = ctypes.create_string_buffer(BINARY, len(BINARY))


def function(*types):
    def register(body):
        def checked(*arguments):
            calls.append(body.__name__)
            try:
                return body(*arguments) or 0
            except Exception as error:
                state.faults.append(f"{body.__name__}: {error!r}")
                return 999

        functions[body.__name__] = ctypes.CFUNCTYPE(c_int, *types)(checked)

    return register


def define_driver():
    @function(c_void_p, ADDRESS)
    def cuStreamGetCtx(stream, context):
        assert stream == STREAM
        context[0] = CONTEXT

    @function(c_void_p)
    def cuCtxPushCurrent(context):
        state.contexts.append(context)

    @function(ADDRESS)
    def cuCtxPopCurrent(context):
        context[0] = state.contexts.pop()

    @function(NUMBER)
    def cuCtxGetDevice(device):
        assert state.contexts == [CONTEXT]
        device[0] = 0

    @function(NUMBER, c_int, c_int)
    def cuDeviceGetAttribute(value, attribute, device):
        value[0] = {16: PROCESSORS, 75: 9, 76: 0}[attribute]

    @function(NUMBER)
    def cuDriverGetVersion(version):
        version[0] = 13000

    @function(c_uint, NUMBER, ADDRESS, ADDRESS)
    def cuLinkCreate(count, options, values, linker):
        given = dict(zip(options[:count], values[:count], strict=True))
        state.log, linker[0] = (given[5], given[6]), LINKER

    @function(c_void_p, c_int, c_void_p, c_size_t, c_char_p, c_uint, c_void_p, c_void_p)
    def cuLinkAddData(linker, kind, data, size, name, count, options, values):
        text = ctypes.string_at(data, size)
        assert (linker, kind, text[-1]) == (LINKER, 1, 0)
        assert b".entry kernel(" in text
        if state.refuses == "text":
            assert state.log[1] > 100
            ctypes.memmove(state.log[0], b"line 7; error\0", 14)
            return INVALID_PTX

    @function(c_void_p, ADDRESS, POINTER(c_size_t))
    def cuLinkComplete(linker, image, size):
        image[0], size[0] = ctypes.addressof(binary), len(BINARY)

    @function(c_void_p)
    def cuLinkDestroy(linker):
        assert linker == LINKER

    @function(ADDRESS, c_void_p)
    def cuModuleLoadData(module, image):
        assert ctypes.string_at(image, len(BINARY)) == BINARY
        module[0] = MODULE

    @function(ADDRESS, c_void_p, c_char_p)
    def cuModuleGetFunction(found, module, name):
        assert (module, name) == (MODULE, b"kernel")
        found[0] = FUNCTION

    @function(NUMBER, c_void_p, c_int, c_size_t)
    def cuOccupancyMaxActiveBlocksPerMultiprocessor(blocks, kernel, threads, shared):
        assert (kernel, threads) == (FUNCTION, state.emulator.needs.threads)
        blocks[0] = 2

    @function(c_void_p, c_ubyte, c_size_t, c_void_p)
    def cuMemsetD8Async(address, value, count, stream):
        assert stream == STREAM
        ctypes.memset(address, value, count)

    def launch(kernel, blocks, gy, gz, threads, by, bz, shared, stream, parameters):
        assert (kernel, stream, state.contexts) == (FUNCTION, STREAM, [CONTEXT])
        assert (threads, gy, gz, by, bz, shared) == (state.emulator.needs.threads, 1, 1, 1, 1, 0)
        assert blocks <= 2 * PROCESSORS
        team = ctypes.cast(ctypes.cast(parameters, ADDRESS)[1], NUMBER)[0]
        assert (team > 1) == (calls[-1] == "cuLaunchCooperativeKernel")
        state.emulator.launch(Grid(blocks // team, team), parameters)

    @function(c_void_p, *[c_uint] * 7, c_void_p, c_void_p, c_void_p)
    def cuLaunchKernel(*arguments):
        assert arguments[-1] is None
        return OUT_OF_RESOURCES if state.refuses == "launch" else launch(*arguments[:-1])

    @function(c_void_p, *[c_uint] * 7, c_void_p, c_void_p)
    def cuLaunchCooperativeKernel(*arguments):
        launch(*arguments)


@ctypes.CFUNCTYPE(c_void_p, c_char_p)
def look_up(name):
    return ctypes.cast(functions.get(name.decode()), c_void_p).value


def install(folder):
    define_driver()
    path = Path(folder, "libcuda.so.1")
    command = ["gcc", "-xc", "-", "-shared", "-fPIC", f"-Wl,-soname,{path.name}", "-o", path]
    subprocess.run(command, input=LIBRARY, text=True, check=True)
    library = ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL)
    c_void_p.in_dll(library, "look_up").value = ctypes.cast(look_up, c_void_p).value


def prepared(nodes, problems):
    """How to launch the kernel for a card, and what that should give."""
    tree = family("balanced", nodes)
    starts = np.random.default_rng(0).uniform(-9, 9, (problems, nodes))
    found = surveyed(lambda start: [card_trial.smoothed(tree, start)], [starts[0]], None, None)
    card, emulated = (kernel_for(*found[:2], [True], flag) for flag in (False, True))
    state.emulator = emulated.launch

    def launch():
        workspace = np.full(card.needs.workspace(problems), 0xFF, np.uint8)
        arrays = workspace, starts, np.zeros_like(starts)
        on_card = [SimpleNamespace(__cuda_array_interface__=a.__array_interface__) for a in arrays]
        calls.clear()
        card.launch(SimpleNamespace(stream=STREAM), problems, on_card[0], on_card[1:])
        return arrays[-1]

    return launch, emulated(problems, [starts])[0]


def refusal(launch, what):
    state.refuses = what
    try:
        launch()
    except CudaError as error:
        return str(error)
    finally:
        state.refuses = None


def main(folder):
    configure()
    install(folder)
    for nodes, problems, name in (40, 20, "cuLaunchKernel"), (900, 2, "cuLaunchCooperativeKernel"):
        launch, expected = prepared(nodes, problems)
        print(refusal(launch, "text"))
        for _ in range(2):
            np.testing.assert_array_equal(launch(), expected)
        assert calls[2:-1] == ["cuMemsetD8Async", name], calls  # and no wait
        print(refusal(launch, "launch"))
        assert not state.contexts


if __name__ == "__main__":
    try:
        main(sys.argv[1])
    finally:
        assert not state.faults, state.faults
