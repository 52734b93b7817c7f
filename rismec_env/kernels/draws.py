"""Drawing fading, and turning channels into observations."""

import math

import numpy as np

from rismec_env.jit import Array, kernel

OBSERVATION_LIMIT = 1e6


Links = tuple[Array, Array, Array, Array, Array, Array]


@kernel
def _empty_links(count: int, devices: int, elements: int) -> Links:
    """The six links, with each draw's entries in one row."""
    # One block, which the allocator reuses from step to step. Six would be paged in anew each time.
    each, shared, both = count * devices, count * elements, count * devices * elements
    block = np.empty((2, each + shared + both), np.complex128)
    g, h = block[0], block[1]
    return (
        g[:each].reshape(count, devices),
        g[each : each + shared].reshape(count, elements),
        g[each + shared :].reshape(count, devices * elements),
        h[:each].reshape(count, devices),
        h[each + shared :].reshape(count, devices * elements),
        h[each : each + shared].reshape(count, elements),
    )


@kernel
def _with_device_axis(links: Links) -> Links:
    g_pu, g_pi, g_iu, h_um, h_ui, h_im = links
    shape = (len(g_pu), g_pu.shape[1], g_pi.shape[1])
    return g_pu, g_pi, g_iu.reshape(shape), h_um, h_ui.reshape(shape), h_im


@kernel
def _fill(links: Links, row: int, normals: Array, deviation: Array, mean: Array) -> None:
    at = 0
    for link in links:
        for n in range(link.shape[1]):
            link[row, n] = complex(normals[2 * at] * deviation[at], normals[2 * at + 1] * deviation[at]) + mean[at]
            at += 1


@kernel
def shape_links(normals: Array, deviation: Array, mean: Array, devices: int, elements: int) -> Links:
    """Scale and shift one row of normals for each draw, and cut it into the six links."""
    links = _empty_links(len(normals), devices, elements)
    for row in range(len(normals)):
        _fill(links, row, normals[row], deviation, mean)
    return _with_device_axis(links)


@kernel
def draw_links(
    rng: np.random.Generator, count: int, deviation: Array, mean: Array, devices: int, elements: int
) -> Links:
    """The same values as `shape_links` on `rng.standard_normal`, faster for many draws."""
    links, normals = _empty_links(count, devices, elements), np.empty(2 * len(mean))
    for row in range(count):
        for at in range(len(normals)):
            normals[at] = rng.standard_normal()
        _fill(links, row, normals, deviation, mean)
    return _with_device_axis(links)


@kernel
def observe_links(
    g_pu: Array,
    g_pi: Array,
    g_iu: Array,
    h_um: Array,
    h_ui: Array,
    h_im: Array,
    scales: Array,
    shrink: float,
    extra: int,
) -> Array:
    """See `rismec_env.observations`. The last `extra` columns are left for the caller."""
    count, devices, elements = g_iu.shape
    links = 2 * devices
    observation = np.empty((count, 2 * links * (1 + elements) + extra), np.float32)
    limit, factor = np.float32(OBSERVATION_LIMIT), np.float32(1 / shrink)
    for row in range(count):
        for link in range(links):
            k = link % devices
            if link < devices:
                direct, first, second = g_pu[row, k], g_pi[row], g_iu[row, k]
            else:
                direct, first, second = h_um[row, k], h_ui[row, k], h_im[row]
            size = math.sqrt(direct.real**2 + direct.imag**2)
            turn = (direct.conjugate() * (1 / size) if size > 0 else 1 + 0j) * (1 / scales[1, link])
            start = 2 * (links + link * elements)
            pairs = observation[row, start : start + 2 * elements]
            total = np.float32(0)
            for n in range(elements):
                cascade = first[n].conjugate() * second[n] * turn
                real = min(max(np.float32(cascade.real), -limit), limit)
                imag = min(max(np.float32(cascade.imag), -limit), limit)
                pairs[2 * n], pairs[2 * n + 1] = real * factor, imag * factor
                total += np.sqrt(real * real + imag * imag)
            observation[row, link] = min(size / scales[0, link], OBSERVATION_LIMIT)
            observation[row, links + link] = min(total / max(elements, 1), OBSERVATION_LIMIT)
    return observation
