"""Pictures of per-source maps on the cortex."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from rtinv.base.compiled import compiled
from rtinv.base.text import printable
from rtinv.errors import InputError
from rtinv.head import fsaverage
from rtinv.head.model import HeadModel

MAX_MAPS = 16

# The name, the hemisphere, and the side of the x axis that the eye is on.
_VIEWS = (
    ("left lateral", 0, -1),
    ("left medial", 0, 1),
    ("right medial", 1, -1),
    ("right lateral", 1, 1),
)
_WIDTH, _HEIGHT = 300, 212  # pixels of one view
_FINE = 2  # each pixel is the mean of this many squared
_MARGIN, _TITLE, _BAR, _LINE = 24, 44, 120, 20
_INK, _FAINT, _BARE = "#1f2933", "#616e7c", 0.84


class CortexMap(NamedTuple):
    """One row of the picture. A value that is not finite is drawn as bare cortex."""

    title: str
    values: ArrayLike  # (sources,)
    unit: str = ""
    limits: tuple[float, float] | None = None  # of the colours; the default is the whole range
    reverse: bool = False  # low values are the bright ones
    threshold: float = 0.0  # smaller magnitudes are left as bare cortex


class _Surface(NamedTuple):
    points: np.ndarray
    triangles: np.ndarray | None
    side: np.ndarray  # 0 left, 1 right
    tone: np.ndarray  # darker in the sulci
    template: bool


class _View(NamedTuple):
    covered: np.ndarray  # (height, width)
    corners: np.ndarray  # (covered pixels, 3), the surface points that each lies between
    weights: np.ndarray
    light: np.ndarray

    def sample(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("pk,pk->p", values[self.corners], self.weights))


def cortex_png(
    head: HeadModel,
    maps: Sequence[CortexMap],
    *,
    sources: ArrayLike | None = None,
    outline: ArrayLike | None = None,
    caption: str = "",
) -> bytes:
    """A PNG with a row for each map: both hemispheres from both sides, and a colour bar.

    The template is drawn inflated. Another head is drawn as its triangles, or else as points,
    with x taken to point right, y forward and z up.

    Parameters
    ----------
    sources : array of int
        The head model's index for each value, if the maps hold only some. Sources between these
        take the value of the nearest.
    outline : array of int
        Sources to draw a line around.
    """
    from matplotlib.figure import Figure

    if not 1 <= len(maps) <= MAX_MAPS:
        raise InputError(f"A picture takes 1 to {MAX_MAPS} maps, not {len(maps)}.")
    values = [_on_all_sources(head, item, sources) for item in maps]
    surface = _surface(head)
    views = [_look(surface, side, eye) for _, side, eye in _VIEWS]
    inside = np.isin(np.arange(head.n_sources), [] if outline is None else outline).astype(float)
    borders = [_border(view, _refined(surface, inside)) for view in views]
    lines = textwrap.wrap(printable(caption), 180, max_lines=4)
    width = 2 * _MARGIN + len(_VIEWS) * _WIDTH + _BAR
    height = _MARGIN + len(maps) * (_TITLE + _HEIGHT) + _LINE * (len(lines) + 1) + 8
    figure = Figure(figsize=(width / 100, height / 100), dpi=100, facecolor="white")

    def write(x: float, y: float, text: str, size: float, color: str, **style: Any) -> None:
        plain: dict[str, Any] = {"parse_math": False, "usetex": False, "va": "center"}
        figure.text(x / width, 1 - y / height, text, size=size, color=color, **plain, **style)

    top = 0
    for item, data in zip(maps, values, strict=True):
        write(_MARGIN, top + _TITLE * 0.6, _short(item.title, 110), 12, _INK, weight="bold")
        top += _TITLE
        colours, extend = _colours(item, data)
        fine = _refined(surface, data)
        row = [
            _paint(view, border, fine, colours, item.threshold)
            for view, border in zip(views, borders, strict=True)
        ]
        figure.figimage(np.hstack(row), _MARGIN, height - top - _HEIGHT, origin="upper")
        left, bottom = width - _BAR, height - top - _HEIGHT + 16
        axes = figure.add_axes((left / width, bottom / height, 14 / width, (_HEIGHT - 46) / height))
        bar = figure.colorbar(colours, cax=axes, extend=extend, format="{x:.4g}")
        bar.locator.set_params(nbins=5)  # type: ignore[call-arg]
        bar.ax.spines[:].set_visible(False)
        bar.ax.tick_params(labelsize=9, colors=_FAINT, length=2)
        write(left, top + 12, _short(item.unit, 14), 10, _INK)
        top += _HEIGHT
    for place, (name, _, _) in enumerate(_VIEWS):
        write(_MARGIN + (place + 0.5) * _WIDTH, top + _LINE / 2, name, 9, _FAINT, ha="center")
    for place, line in enumerate(lines):
        write(_MARGIN, top + _LINE * (place + 2.2), line, 9, _FAINT)
    return _png(figure)


def _png(figure: Any) -> bytes:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": "rtinv"})
    return buffer.getvalue()


def _short(text: str, most: int) -> str:
    line = printable(text).replace("\n", " ")
    return line if len(line) <= most else line[: most - 1] + "…"


def _on_all_sources(head: HeadModel, item: CortexMap, sources: ArrayLike | None) -> np.ndarray:
    given = np.asarray(item.values, float)
    index = np.arange(head.n_sources) if sources is None else np.asarray(sources)
    if not index.size or not np.isin(index, np.arange(head.n_sources)).all():
        raise InputError(f"sources must be indices from 0 to {head.n_sources - 1}.")
    if given.shape != (index.size,):
        raise InputError(f'The map "{item.title}" has shape {given.shape}, not ({index.size},).')
    given = np.where(np.isfinite(given), given, np.nan)
    if sources is None:
        return given
    tree = KDTree(head.positions[index.astype(int).ravel()])
    distance, nearest = tree.query(head.positions)
    return np.where(distance <= 3 * _spacing(tree), given[nearest], np.nan)


def _spacing(tree: KDTree) -> float:
    return float(np.median(tree.query(tree.data, 2)[0][:, 1])) if tree.n > 1 else 0.0


def _surface(head: HeadModel) -> _Surface:
    count, finest = head.n_sources, fsaverage.SOURCE_COUNTS[-1]
    if count in fsaverage.SOURCE_COUNTS and np.allclose(
        head.positions, fsaverage.on_cortex("white", count), rtol=0, atol=1e-5
    ):
        tone = 0.93 - 0.07 * np.tanh(4 * fsaverage.on_cortex("sulc", finest))
        points, side = fsaverage.on_cortex("inflated", finest), np.arange(finest) // (finest // 2)
        return _Surface(points.astype(float), fsaverage.triangles(finest), side, tone, True)
    x = head.positions[:, 0]
    middle = 0 if x.min() < 0 < x.max() else (x.min() + x.max()) / 2
    side = (x > middle).astype(int) if head.vertices is None else head.vertices[:, 0]
    return _Surface(head.positions, head.triangles, side, np.ones(count), False)


def _refined(surface: _Surface, values: np.ndarray) -> np.ndarray:
    """Values at the surface's points. Each finer grid of the template halves the last's edges."""
    for count in fsaverage.SOURCE_COUNTS if surface.template else ():
        if count > len(values):
            known, triangles = len(values) // 2, fsaverage.triangles(count)
            old = np.arange(count) % (count // 2) < known
            finer = np.zeros(count)
            finer[old] = values
            start, end = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
            halves = old[start] & ~old[end]
            values = finer + np.bincount(end[halves], finer[start[halves]], count) / 2
    return values


def _look(surface: _Surface, side: int, eye: int) -> _View:
    width, height = _FINE * _WIDTH, _FINE * _HEIGHT
    points = surface.points[:, [1, 2, 0]] * [eye, -1, eye]  # right, down, towards the eye
    low, high = points.min(axis=0), points.max(axis=0)
    points = (points - (low + high) / 2) / max(*(high - low)[:2] / [width, height], 1e-9) * 0.93
    points += [width / 2, height / 2, 0]
    if surface.triangles is None:
        owners = np.flatnonzero(surface.side == side)
        points, triangles, owners = _beads(points, owners)
    else:
        triangles = surface.triangles[surface.side[surface.triangles[:, 0]] == side]
        owners = np.arange(len(points))
    a, b, c = points[triangles].transpose(1, 0, 2)
    normals = np.zeros_like(points)
    np.add.at(normals, triangles, np.cross(b - a, c - a)[:, None])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)
    light = (0.58 + 0.42 * np.abs(normals @ [-0.15, -0.25, 0.956])) * surface.tone[owners]
    nearest, weights = np.full((height, width), -1), np.zeros((height, width, 3), np.float32)
    _rasterise(np.ascontiguousarray(points[triangles]), nearest, weights)
    covered = nearest >= 0
    corners, weights = triangles[nearest[covered]], weights[covered]
    return _View(covered, owners[corners], weights, np.einsum("pk,pk->p", light[corners], weights))


def _beads(points: np.ndarray, shown: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A low cone facing the eye at each shown point: points, triangles and whose they are."""
    radius, count = np.clip(_spacing(KDTree(points)), 6, 16), 12
    steps = np.arange(count)
    angles = 2 * np.pi * steps / count
    bead = np.vstack([np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1), [0, 0, 1]])
    fan = np.stack([steps, (steps + 1) % count, np.full(count, count)], axis=1)
    triangles = fan + len(bead) * np.arange(len(shown))[:, None, None]
    corners = points[shown, None] + radius * bead
    return corners.reshape(-1, 3), triangles.reshape(-1, 3), np.repeat(shown, len(bead))


@compiled(nogil=True)
def _rasterise(triangles: np.ndarray, nearest: np.ndarray, weights: np.ndarray) -> None:
    """For each pixel, the triangle that is nearest the eye, and the weights of its corners."""
    height, width = nearest.shape
    depth = np.full((height, width), -np.inf)
    for t in range(len(triangles)):
        ax, ay, az = triangles[t, 0, 0], triangles[t, 0, 1], triangles[t, 0, 2]
        bx, by, bz = triangles[t, 1, 0], triangles[t, 1, 1], triangles[t, 1, 2]
        cx, cy, cz = triangles[t, 2, 0], triangles[t, 2, 1], triangles[t, 2, 2]
        area = (bx - ax) * (cy - ay) - (cx - ax) * (by - ay)
        if area == 0:
            continue
        for y in range(max(int(min(ay, by, cy)), 0), min(int(max(ay, by, cy)) + 1, height)):
            for x in range(max(int(min(ax, bx, cx)), 0), min(int(max(ax, bx, cx)) + 1, width)):
                u = ((bx - x) * (cy - y) - (cx - x) * (by - y)) / area
                v = ((cx - x) * (ay - y) - (ax - x) * (cy - y)) / area
                w = 1 - u - v
                z = u * az + v * bz + w * cz
                if min(u, v, w) >= -1e-9 and z > depth[y, x]:
                    depth[y, x], nearest[y, x] = z, t
                    weights[y, x, 0], weights[y, x, 1], weights[y, x, 2] = u, v, w


def _border(view: _View, inside: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    region = np.zeros_like(view.covered)
    region[view.covered] = view.sample(inside) > 0.49
    return np.asarray(region & ~ndimage.binary_erosion(region, iterations=2 * _FINE - 1))


def _colours(item: CortexMap, values: np.ndarray) -> tuple[Any, str]:
    """Viridis, or blue to red about zero for a map with both signs; and the bar's open ends."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    known = values[np.isfinite(values)]
    least, most = (known.min(), known.max()) if len(known) else (0, 1)
    low, high = item.limits or (least, most)
    if not -np.inf < low <= high < np.inf:
        raise InputError(f'The limits of "{item.title}" must be finite and rise: {item.limits}.')
    name = "viridis_r" if item.reverse else "viridis"
    if low < 0 < high:
        name, low, high = "RdBu_r", min(low, -high), max(high, -low)
    elif high - low <= 1e-9 * abs(high):
        high = low + (abs(low) or 1)
    ends = ("neither", "min", "max", "both")[int(least < low) + 2 * int(most > high)]
    return ScalarMappable(Normalize(low, high), name), ends


def _paint(
    view: _View, border: np.ndarray, values: np.ndarray, colours: Any, threshold: float
) -> np.ndarray:
    sampled = view.sample(values)
    sampled[np.abs(sampled) < threshold] = np.nan
    shares = (sampled - colours.norm.vmin) / (colours.norm.vmax - colours.norm.vmin)
    palette = np.vstack([colours.cmap(np.linspace(0, 1, 256))[:, :3], np.full(3, _BARE)])
    entries = np.nan_to_num(np.clip(shares * 255 + 0.5, 0, 255), nan=256).astype(int)
    image = np.ones((*view.covered.shape, 3), np.float32)
    image[view.covered] = palette[entries] * view.light[:, None]
    image[border] = (0.84, 0.2, 0.1)
    total = sum(image[y::_FINE, x::_FINE] for y in range(_FINE) for x in range(_FINE))
    return np.asarray(np.round(np.clip(total / _FINE**2, 0, 1) * 255), np.uint8)
