"""The native back end: a jaxpr becomes SIMD machine code for this processor, by way of llvmlite.

translate   jaxpr -> Program, in which small arrays are scalars and large ones loops
optimize    dead code, copies, fused multiplies, the order of operations
codegen     Program -> LLVM's text, with problems or nodes in the lanes
kernel      text -> machine code -> a target for XLA's foreign function interface
call        all that as a JAX primitive
"""
