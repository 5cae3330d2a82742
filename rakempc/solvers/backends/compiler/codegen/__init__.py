"""From a Program to LLVM's text: what goes in the lanes, where data lie, and the instructions."""
