"""The `native` back end: a Program as SIMD machine code for this processor.

module      puts problems or nodes in the lanes, and adds the loop over a batch
target      LLVM's text -> machine code, in memory
kernel      that code as a target of XLA's foreign function interface
"""
