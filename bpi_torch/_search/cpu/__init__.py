"""Compiled CPU kernels, and the threads that run them.

All give the same distances to the last bit, as does the back end ``small``, which emulates their fused
multiply-adds (Boldo and Melquiond 2008, doi:10.1109/TC.2007.70819). A fitted cost model chooses between the
tree and brute force; in doubt, 16 queries count what they read in a trial tree.

The tree halves the widest column at its median, down to leaves of 32 points, and takes about ``1.1 d + 1``
values a point. A box at exactly a query's bound is skipped, so duplicates never make a search quadratic, and
a count adds a box inside its ball without opening it. Queries walk in packets for up to 8 neighbours, and
for up to 128 where a probe shows that they read much. One that walks alone guesses its bound from the
previous ones, and walks again if that was too small. Its candidates are cut back to about k when they pass
2k, and one sorting network orders eight lists at once.

Brute force scores all pairs in float32, or on x86 from 32 columns as 16-bit integers. There a large search
sifts them as bytes instead, if a probe shows that few pass. Each score has an error bound, and a candidate is
dropped only when k others are certainly nearer. The rest are measured in the input's dtype. Tight clumps far
from the centre, and masses of equal distances, therefore cost up to about ten times the time, but never
accuracy. For more than 8 neighbours, a sample gives each query a guess for its first bound. The rare query
whose guess was too low measures all points. A self-search scores each pair once if about ``16 k + 400`` bytes
a query fit the memory budget.

Kernels release the GIL and run as short tasks on a thread pool, so Ctrl-C, progress bars and forked processes
work. The vector code is LLVM IR, which :mod:`.simd` and :mod:`.emit` write. A change in this folder outdates
the cache, and perhaps the costs, which ``python -m benchmarks.search_costs`` fits.
"""
