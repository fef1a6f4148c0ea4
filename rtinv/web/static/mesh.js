// The surface or the points that sources are drawn on, between folded and inflated.

export class Mesh {
  constructor({ parts, neighbours, data }) {
    let at = 0;
    for (const [name, size] of parts) this[name] = data.subarray(at, (at += size));
    this.neighbours = neighbours;
    this.count = this.sulci.length;
    this.triangles = Uint16Array.from(this.triangles);
    this.isSurface = this.triangles.length > 0;
    const bounds = [0, 1, 2].map((axis) => {
      const along = this.folded.filter((_, i) => i % 3 === axis);
      return [along.reduce((a, b) => Math.min(a, b)), along.reduce((a, b) => Math.max(a, b))];
    });
    this.centre = bounds.map(([low, high]) => (low + high) / 2);
    this.radius = Math.max(...bounds.map(([low, high]) => (high - low) / 2)) || 1;
  }

  // Sets `points`, about the origin and within ±1, and `normals`.
  inflate(share) {
    const { folded, inflated, centre, radius, triangles } = this;
    const p = folded.map((v, i) => (v + share * (inflated[i] - v) - centre[i % 3]) / radius);
    const normals = this.isSurface ? new Float32Array(p.length) : p;
    for (let t = 0; t < triangles.length; t += 3) {
      const a = 3 * triangles[t], b = 3 * triangles[t + 1], c = 3 * triangles[t + 2];
      for (let axis = 0; axis < 3; axis++) {
        const j = (axis + 1) % 3, k = (axis + 2) % 3;
        const cross = (p[b + j] - p[a + j]) * (p[c + k] - p[a + k]) - (p[b + k] - p[a + k]) * (p[c + j] - p[a + j]);
        normals[a + axis] += cross;
        normals[b + axis] += cross;
        normals[c + axis] += cross;
      }
    }
    Object.assign(this, { points: p, normals });
  }

  // From a value for each source to one for each vertex.
  spread(values) {
    const { sources, weights, neighbours } = this;
    const spread = new Float32Array(this.count);
    for (let i = 0; i < sources.length; i++) spread[(i / neighbours) | 0] += weights[i] * values[sources[i]];
    return spread;
  }

  side(vertex) {
    return Number(this.isSurface ? vertex >= this.count / 2 : this.points[3 * vertex] > 0);
  }

  // The vertex nearest to a position in metres.
  nearest([x, y, z]) {
    const p = this.folded;
    let [best, least] = [0, Infinity];
    for (let i = 0; i < p.length; i += 3) {
      const distance = (p[i] - x) ** 2 + (p[i + 1] - y) ** 2 + (p[i + 2] - z) ** 2;
      if (distance < least) [best, least] = [i / 3, distance];
    }
    return best;
  }
}
