"""The NVRTC back end: CUDA kernels that need only the driver and what pip's torch brings.

No kernel adds atomically, so results repeat. Every loop strides by the size of the launch, so any
size is right; the tests run this source on the CPU, with one thread to a block and with many.
"""
