"""The `cuda` back end: a whole Program as one kernel.

A team of threads solves one problem, and then takes the next from a queue. A team is one block,
or several for a large tree.

phases      cuts the Program into loops that the team shares, with a barrier after each
memory      which buffers lie in the workspace, in shared memory, or with one thread
function    LLVM's text for the phases, and for the control flow between them
module      adds the queue and the barriers
ptx, card   that text as PTX, which NVIDIA's driver loads and launches
emulator    the same text on a CPU, whose threads take turns
kernel      either of those as a JAX function
trial       whether a card gives the CPU's answers
"""
