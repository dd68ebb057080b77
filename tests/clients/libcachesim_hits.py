"""Prints libCacheSim's hit ratios for LRU, S3-FIFO, SIEVE and W-TinyLFU, after a quarter of a trace.

The arguments are a file with a path such as /name/17 on each line, and how many objects the cache holds.
"""

import json
import sys
from pathlib import Path

from libcachesim import LRU, S3FIFO, CacheBase, Request, Sieve, WTinyLFU


def hit_ratio(cache: CacheBase, objects: list[int]) -> float:
    request = Request(obj_size=1)
    hits = []
    for number in objects:
        request.obj_id = number
        hits.append(cache.get(request))
    measured = hits[len(hits) // 4 :]
    return sum(measured) / len(measured)


def main() -> None:
    objects = [1 + int(path.rpartition("/")[2]) for path in Path(sys.argv[1]).read_text().split()]
    caches = (kind(cache_size=int(sys.argv[2]), hashpower=16) for kind in (LRU, S3FIFO, Sieve, WTinyLFU))
    print(json.dumps([hit_ratio(cache, objects) for cache in caches]))


if __name__ == "__main__":
    main()
