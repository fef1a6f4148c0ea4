// Draws a mesh with WebGL, in any number of views.

import { fit } from "./chart.js";

// Lightness rises all along it, so it reads the same with any colour vision.
export const RAMP = [[84, 28, 140], [170, 40, 130], [232, 92, 72], [252, 170, 48], [252, 248, 160]];

const VERTEX = `
attribute vec3 point, normal;
attribute float sulcus, value, chosen;
uniform mat3 turn;
uniform vec2 zoom;
uniform float size, side;
varying vec3 facing;
varying float tone, level, inside;
void main() {
  vec3 p = turn * point;
  gl_Position = vec4(p.xy * zoom, side * point.x < 0.0 ? 2.0 : -0.4 * p.z, 1.0);
  gl_PointSize = size;
  facing = turn * normalize(normal + 1e-12);
  tone = sulcus; level = value; inside = chosen;
}`;

const FRAGMENT = `
precision highp float;
uniform vec3 ramp[${RAMP.length}];
uniform float threshold, top, beads;
varying vec3 facing;
varying float tone, level, inside;
void main() {
  vec3 n = normalize(facing);
  if (beads > 0.5) {
    vec2 d = 2.0 * gl_PointCoord - 1.0;
    if (dot(d, d) > 1.0) discard;
    n = vec3(d.x, -d.y, sqrt(1.0 - dot(d, d)));
  }
  float share = level / top;
  float along = ${RAMP.length - 1}.0 * (share - threshold) / (1.0 - threshold);
  vec3 paint = ramp[0];
  for (int i = 1; i < ${RAMP.length}; i++) paint = mix(paint, ramp[i], clamp(along - float(i - 1), 0.0, 1.0));
  vec3 bare = mix(vec3(0.62, 0.66, 0.72), vec3(0.42, 0.46, 0.53), smoothstep(-0.2, 0.3, tone));
  float light = abs(dot(n, vec3(-0.25, 0.4, 0.88)));
  vec3 colour = mix(bare * (0.3 + 0.72 * light), paint * (0.62 + 0.4 * light),
                    smoothstep(threshold, threshold + 0.012, share));
  float edge = beads > 0.5 ? inside * step(n.z, 0.7) : 1.0 - smoothstep(0.2, 0.35, abs(inside - 0.5));
  gl_FragColor = vec4(mix(colour + 0.07 * pow(light, 30.0), vec3(0.75, 0.95, 1.0), edge), 1.0);
}`;

// Rows: right, up and towards the eye. At no turn, the eye is behind the head.
export function rotation(yaw, pitch) {
  const [c, s, cp, sp] = [Math.cos(yaw), Math.sin(yaw), Math.cos(pitch), Math.sin(pitch)];
  return [[c, s, 0], [-s * sp, c * sp, cp], [s * cp, -c * cp, sp]];
}

export class Renderer {
  // `restored` is called when the browser has taken the context away and given it back.
  constructor(canvas, restored) {
    this.gl = canvas.getContext("webgl", { preserveDrawingBuffer: true });
    canvas.addEventListener("webglcontextlost", (event) => event.preventDefault());
    canvas.addEventListener("webglcontextrestored", () => {
      this.#compile();
      restored();
    });
    if (this.gl) this.#compile();
  }

  get ready() {
    return Boolean(this.gl) && !this.gl.isContextLost();
  }

  #compile() {
    const { gl } = this;
    this.program = gl.createProgram();
    for (const [type, source] of [[gl.VERTEX_SHADER, VERTEX], [gl.FRAGMENT_SHADER, FRAGMENT]]) {
      const shader = gl.createShader(type);
      gl.shaderSource(shader, source);
      gl.compileShader(shader);
      gl.attachShader(this.program, shader);
    }
    gl.linkProgram(this.program);
    gl.useProgram(this.program);
    gl.enable(gl.DEPTH_TEST);
    gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, gl.createBuffer());
    gl.uniform3fv(this.#uniform("ramp"), RAMP.flat().map((byte) => byte / 255));
    this.buffers = {};
  }

  #uniform(name) {
    return this.gl.getUniformLocation(this.program, name);
  }

  set(name, values, size = 1) {
    const { gl } = this;
    const place = gl.getAttribLocation(this.program, name);
    gl.bindBuffer(gl.ARRAY_BUFFER, (this.buffers[name] ??= gl.createBuffer()));
    gl.bufferData(gl.ARRAY_BUFFER, values, gl.DYNAMIC_DRAW);
    gl.enableVertexAttribArray(place);
    gl.vertexAttribPointer(place, size, gl.FLOAT, false, 0, 0);
  }

  shape(mesh) {
    this.set("point", mesh.points, 3);
    this.set("normal", mesh.normals, 3);
    this.set("sulcus", mesh.sulci);
    this.gl.bufferData(this.gl.ELEMENT_ARRAY_BUFFER, mesh.triangles, this.gl.STATIC_DRAW);
  }

  // A view has a `box` in CSS pixels, a `turn`, pixels for each unit as `scale`, and maybe a `side`.
  draw(mesh, views, top, threshold) {
    const { gl } = this;
    const [, height] = fit(gl.canvas);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    for (const [name, value] of Object.entries({ top, threshold, beads: Number(!mesh.isSurface) })) {
      gl.uniform1f(this.#uniform(name), value);
    }
    for (const { box: [x, y, w, h], turn, scale, side } of views) {
      gl.viewport(...[x, height - y - h, w, h].map((size) => Math.round(size * devicePixelRatio)));
      gl.uniformMatrix3fv(this.#uniform("turn"), false, [0, 1, 2].flatMap((j) => turn.map((row) => row[j])));
      gl.uniform2f(this.#uniform("zoom"), (2 * scale) / w, (2 * scale) / h);
      if (mesh.isSurface) {
        const half = mesh.triangles.length / 2;
        gl.uniform1f(this.#uniform("side"), 0);
        gl.drawElements(gl.TRIANGLES, side === undefined ? 2 * half : half, gl.UNSIGNED_SHORT, 2 * half * (side ?? 0));
      } else {
        gl.uniform1f(this.#uniform("side"), side === undefined ? 0 : 2 * side - 1);
        gl.uniform1f(this.#uniform("size"), devicePixelRatio * Math.max(2, scale * Math.min(0.12, 2.6 / Math.sqrt(mesh.count))));
        gl.drawArrays(gl.POINTS, 0, mesh.count);
      }
    }
    // Reading a pixel waits for the picture, so that pictures never queue up on slow graphics.
    gl.readPixels(0, 0, 1, 1, gl.RGBA, gl.UNSIGNED_BYTE, new Uint8Array(4));
  }
}
