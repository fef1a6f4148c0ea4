// Numbers as words, and words into the page. Whatever comes from a stream is only ever text.

export const $ = (id) => document.getElementById(id);

export function write(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

export function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function number(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size && (size >= 1e6 || size < 1e-4)) return value.toExponential(1);
  return String(Number(value.toPrecision(digits))).replace("-", "−");
}

// The factor and the unit that make numbers of this size readable, such as 1e9 and "nA·m".
export function scaled(size, unit) {
  const root = unit?.match(/^\((V|A·m)\)²$/)?.[1];
  if (root) {
    const [factor, name] = scaled(10 * Math.sqrt(size), root); // 0.5 µV² reads better than 500000 nV²
    return [factor ** 2, root === "V" ? `${name}²` : `(${name})²`];
  }
  if (!["V", "A·m"].includes(unit)) return [1, unit === "1" ? "" : (unit ?? "")];
  const steps = Math.min(5, Math.max(0, -Math.floor(Math.log10(size || 1) / 3)));
  return [1000 ** steps, ["", "m", "µ", "n", "p", "f"][steps] + unit];
}

export function quantity(value, unit) {
  const [factor, name] = scaled(Math.abs(value), unit);
  return `${number(value * factor)} ${name}`.trim();
}

export const milliseconds = (s) => (Number.isFinite(s) ? `${number(1000 * s, s < 0.1 ? 2 : 3)} ms` : "–");

export function minutes(seconds) {
  const whole = Math.max(0, Math.round(seconds));
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}

export const regionName = (name) => name.replace(/^(.*)-lh$/, "left $1").replace(/^(.*)-rh$/, "right $1");
