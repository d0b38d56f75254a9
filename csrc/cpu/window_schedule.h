// How the windowed op is cut up.
//
// A thread owns a tile of outputs and writes nothing else. It walks down the tile in bands of rows.
// For each band it takes the offsets in fans, a fan being offsets that differ only in x. A fan's
// weights are computed once and then summed in registers, from both ends of each pair.
#pragma once

#include "block.h"

namespace nlm::NLM_ISA {

struct Fan {
  Int3 first;
  int count;
  NLM_INLINE Int3 operator[](int j) const { return {first.z, first.y, first.x + j}; }
};

template <class T> struct Schedule {
  // Measured: arithmetic, not cache, is the limit, so wide fans and tiles win by their smaller
  // overheads. But AVX-512 is quick enough to wait for weights that have left the second cache.
  static constexpr int kWidestFan = 25, kWidestTile = 2176 / sizeof(T);
  static constexpr bool kSparesCache = NLM_VECTOR_BYTES == 64;

  Box image, domain;  // tiles cover the domain
  Int3 reach, tile, tiles, band;
  int fan_size;
  bool symmetric;  // w(k, l) = w(l, k), so half the offsets are enough

  // `halo` is how far around a band each band's work extends.
  Schedule(const nlm_window& p, Int3 border, Int3 halo, int64_t threads)
      : image{{0, 0, 0}, extent(p.size)},
        domain(image.grown(border)),
        reach(search_reach(p)),
        symmetric(!p.decay_is_map) {
    const Int3 size = domain.size();
    const bool deep = size.z > 1 && (reach.z > 0 || halo.z > 0),
               by_row = halo.z == 0 && halo.y == 0;
    band = {halo.z ? greater(8, 2 * halo.z) : 1,
            by_row ? 1 : greater(halo.z || kSparesCache ? 16 : 32, 4 * halo.y), 0};
    const int widest_fan = kSparesCache && !by_row ? kWidestFan / 2 : kWidestFan;
    fan_size = ceil_div(2 * reach.x + 1, ceil_div(2 * reach.x + 1, widest_fan));
    tiles = {deep ? ceil_div(size.z, 32) : size.z,
             ceil_div(size.y, deep           ? 64
                              : p.guides > 3 ? 136
                                             : 272),
             ceil_div(size.x, kWidestTile)};
    // Split further until the threads are evenly loaded, while tiles still dwarf their halos.
    for (;;) {
      const int64_t count = p.batch * tiles.volume();
      if (ceil_div(count, threads) * threads * 7 <= count * 8) break;
      if (deep && size.z / tiles.z > 4 * reach.z + 8 && size.z / tiles.z >= size.y / tiles.y)
        ++tiles.z;
      else if (size.y / tiles.y > 2 * reach.y + 8)
        ++tiles.y;
      else
        break;
    }
    tile = {ceil_div(size.z, tiles.z), ceil_div(size.y, tiles.y),
            round_up<T>(ceil_div(size.x, tiles.x))};
    tiles = {ceil_div(size.z, tile.z), ceil_div(size.y, tile.y), ceil_div(size.x, tile.x)};
    band.z = lesser(band.z, size.z), band.y = lesser(band.y, size.y);
  }

  Box tile_at(int64_t index) const {
    const Int3 i = unflatten(index, tiles),
               lo = domain.lo + Int3{i.z * tile.z, i.y * tile.y, i.x * tile.x};
    return Box{lo, lo + tile} & domain;
  }

  // Room for a tile's inputs, and for a band's weights, with `halo` on every side.
  Int3 tile_room(Int3 halo) const { return tile + reach + reach + halo + halo; }
  Int3 band_room(Int3 halo) const {
    return Int3{band.z, band.y, tile.x + 2 * reach.x} + halo + halo;
  }

  // The pixels l for which l and l + o are both in the image.
  NLM_INLINE Box pairs(Int3 o) const { return image & image.moved(-o); }

  // Calls body(band, fan). Bands lie on a fixed grid, so tiling doesn't change the order of a sum.
  template <class Body> void for_fans(const Box& tile, Body body) const {
    const Box all = tile.grown(reach);
    const Int3 from = upper(all.lo, domain.lo) - domain.lo, to = lower(all.hi, domain.hi);
    for (int z = domain.lo.z + from.z / band.z * band.z; z < to.z; z += band.z)
      for (int y = domain.lo.y + from.y / band.y * band.y; y < to.y; y += band.y) {
        const Box rows{{z, y, all.lo.x}, {z + band.z, y + band.y, all.hi.x}};
        for (int dz = symmetric ? 0 : -reach.z; dz <= reach.z; ++dz)
          for (int dy = symmetric && !dz ? 0 : -reach.y; dy <= reach.y; ++dy) {
            const auto span = [&](int lo, int hi) {
              for (int dx = lo; dx <= hi; dx += fan_size)
                body(rows, Fan{{dz, dy, dx}, lesser(fan_size, hi - dx + 1)});
            };
            if (dz || dy) {
              span(-reach.x, reach.x);
            } else {
              if (!symmetric) span(-reach.x, -1);
              span(1, reach.x);
            }
          }
      }
  }
};

template <class Worker, class T>
void run_tiles(const nlm_context& context, const nlm_window& p, const Schedule<T>& s) {
  const int64_t tiles = s.tiles.volume();
  in_parallel(context, p.batch * tiles, [&](TaskQueue& queue) {
    Worker worker(p, s);
    for (int64_t task; (task = queue.next()) >= 0;)
      worker.run(task / tiles, s.tile_at(task % tiles));
  });
}

}  // namespace nlm::NLM_ISA
