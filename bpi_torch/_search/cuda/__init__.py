"""The CUDA kernels: their source, their compilation and their launch.

The upper levels of a tree come from a few ``torch.sort`` calls, each of which cuts every node into slabs
along its widest column. One warp then splits each run of points in shared memory. No shape depends on the
data, so the host never waits, and no atomics are used, so results repeat.

A self-search starts at its own leaves, which gives it a good first bound. The walk goes down two levels at a
step, and the lanes vote on which of the four nodes comes first. Each lane keeps its best k in a heap in
shared memory, or in global memory when a warp's heaps would exceed 48 KiB, and writes only the ranks that
were asked for. A count walks the same tree, and counts a box that lies inside the ball by its size.

NVRTC compiles a program for each dtype, norm and number of columns up to 8, or 4 in float64. Wider and
periodic samples and the scan use general programs, and k is an argument. A cached file is named after the
source, the options, the target and NVRTC's version, and starts with the SHA-256 digest of its contents.
"""
